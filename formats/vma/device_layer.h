#pragma once

#include "formats/block/layer.h"
#include "formats/driver/block_map.h"
#include "formats/vma/header.h"

namespace diskport::vma {

// One disk of an archive.
class DeviceLayer final : public Layer {
 public:
  // `is_undamaged` says that the scan found no damage.
  DeviceLayer(std::shared_ptr<File> file, std::shared_ptr<BlockMap> clusters, Device device,
              bool is_undamaged)
      : file_(std::move(file)),
        clusters_(std::move(clusters)),
        device_(std::move(device)),
        name_(file_->name() + "/" + device_.name),
        unlisted_(is_undamaged && device_.is_vm_state() ? Extent::kZero : Extent::kLost) {}

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return device_.size; }
  Task<Extent> map(GuestOffset offset, uint64_t length) override;

 private:
  const std::shared_ptr<File> file_;
  const std::shared_ptr<BlockMap> clusters_;
  const Device device_;
  const std::string name_;
  // The kind of a cluster that no extent lists. Only the RAM state may leave clusters out.
  const Extent::Kind unlisted_;
};

}  // namespace diskport::vma
