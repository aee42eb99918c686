#pragma once

#include "formats/block/layer.h"
#include "formats/driver/block_map.h"
#include "formats/xen/guest.h"

namespace diskport::xen {

// The guest's memory by physical address. The map gives each page's offset in the file.
class GuestMemory final : public Layer {
 public:
  GuestMemory(std::shared_ptr<File> file, std::shared_ptr<BlockMap> pages, const Guest& guest)
      : file_(std::move(file)),
        pages_(std::move(pages)),
        page_size_(guest.page_size()),
        size_(guest.address_span()) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return size_; }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    const uint64_t skip = offset.within(page_size_);
    const BlockMap::Extent found =
        co_await pages_->find(offset.value() / page_size_, divide_up(skip + length, page_size_));
    if (found.value == 0)
      co_return Extent::of(Extent::kZero, found.blocks * page_size_).subrange(skip, length);
    co_return Extent::data(*file_, HostOffset(found.value), page_size_).subrange(skip, length);
  }

 private:
  const std::shared_ptr<File> file_;
  const std::shared_ptr<BlockMap> pages_;
  const uint64_t page_size_;
  const uint64_t size_;
};

}  // namespace diskport::xen
