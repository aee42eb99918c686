#include "formats/driver/block_map.h"

#include <algorithm>

#include "io/base/error.h"

namespace diskport {
namespace {

constexpr uint64_t kEntries = BlockMapPage::kEntries;
constexpr size_t kMaxOpenPages = 2048;

Task<Buffer> read_page(const IndexFile& index, BlobRef blob) {
  Buffer page = co_await index.read(blob, kEntries * sizeof(Le64));
  if (page.size() != kEntries * sizeof(Le64)) index.report_damage();
  co_return page;
}

}  // namespace

Task<std::shared_ptr<BlockMap>> BlockMap::load(std::shared_ptr<IndexFile> index, BlobRef directory,
                                               Cache& cache) {
  Buffer pages = co_await index->read(directory);
  co_return std::make_shared<BlockMap>(std::move(index), std::move(pages), cache);
}

Task<BlockMap::Extent> BlockMap::find(uint64_t block, uint64_t max_blocks) {
  const auto directory = array_in<BlockMapPage>(directory_.bytes());
  const uint64_t number = block / kEntries;
  const uint64_t slot = block % kEntries;
  const auto page = std::ranges::lower_bound(
      directory, number, {}, [](const BlockMapPage& entry) { return entry.number.value(); });
  if (page == directory.end()) co_return Extent{.value = 0, .blocks = max_blocks};
  if (page->number != number) {
    // The limit is enough pages to cover `max_blocks`, and keeps the product from overflowing.
    const uint64_t pages_absent = std::min(page->number - number, (max_blocks / kEntries) + 2);
    co_return Extent{.value = 0, .blocks = std::min(max_blocks, (pages_absent * kEntries) - slot)};
  }
  max_blocks = std::min(max_blocks, kEntries - slot);
  if (page->blob.size == 0) co_return Extent{.value = page->uniform_value, .blocks = max_blocks};

  const Cache::Loader loader = [this, page] { return read_page(*index_, page->blob); };
  const Cache::Block loaded = co_await pages_.get(number, loader);
  const auto entries = array_in<Le64>(loaded->bytes()).subspan(slot, max_blocks);
  Extent extent{.value = entries[0], .blocks = 1};
  while (extent.blocks < max_blocks && entries[extent.blocks] == extent.value) ++extent.blocks;
  co_return extent;
}

Task<Le64*> BlockMapBuilder::entry(uint64_t block) {
  const uint64_t number = block / kEntries;
  if (open_.empty() || open_.front().number != number) co_await open_page(number);
  co_return &open_.front().entries[block % kEntries];
}

Task<> BlockMapBuilder::open_page(uint64_t number) {
  if (const auto open = open_by_number_.find(number); open != open_by_number_.end()) {
    open_.splice(open_.begin(), open_, open->second);
    co_return;
  }
  if (open_.size() == kMaxOpenPages) co_await store_oldest();
  OpenPage& page = open_.emplace_front(number);
  open_by_number_[number] = open_.begin();

  const auto stored = stored_.find(number);
  if (stored == stored_.end()) co_return;
  page.entries.fill(stored->second.uniform_value);
  if (stored->second.blob.size == 0) co_return;
  const Buffer entries = co_await read_page(index_, stored->second.blob);
  copy_bytes(entries.bytes(), writable_bytes_of(page.entries));
}

Task<> BlockMapBuilder::store_oldest() {
  const OpenPage& page = open_.back();
  BlockMapPage stored;
  stored.number = page.number;
  if (std::ranges::adjacent_find(page.entries, std::not_equal_to<uint64_t>()) ==
      page.entries.end()) {
    stored.uniform_value = page.entries[0];
  } else {
    stored.blob = co_await index_.append(bytes_of(page.entries));
  }
  stored_[page.number] = stored;
  open_by_number_.erase(page.number);
  open_.pop_back();
  if (stored_.size() > kMaxPages) {
    fail(EFBIG, "{}: its blocks are too many or too scattered to index", archive_name_);
  }
}

Task<BlobRef> BlockMapBuilder::finish() {
  while (!open_.empty()) co_await store_oldest();
  std::vector<BlockMapPage> directory;
  directory.reserve(stored_.size());
  for (const auto& numbered : stored_) directory.push_back(numbered.second);
  co_return co_await index_.append(bytes_of_array(directory));
}

}  // namespace diskport
