// A sparse map from block numbers to 64-bit values, where 0 means absent. An archive's index uses
// it to record where each block is stored. It is loaded in pages, so its memory depends on the
// cache budget and not on the size of the disk.
#pragma once

#include <array>
#include <list>
#include <map>

#include "io/async/cache.h"
#include "io/index/index_file.h"

namespace diskport {

// An entry of a map's directory, as stored in the index.
struct BlockMapPage {
  static constexpr uint64_t kEntries = 512;

  Le64 number{};
  Le64 uniform_value{};  // The value of all entries, if the page has no blob.
  BlobRef blob;
};

// Reads a map that BlockMapBuilder has stored. Thread-safe.
class BlockMap {
 public:
  // The value of a block, and how many blocks from it on are known to have the same value.
  struct Extent {
    uint64_t value = 0;
    uint64_t blocks = 0;
  };

  static Task<std::shared_ptr<BlockMap>> load(std::shared_ptr<IndexFile> index, BlobRef directory,
                                              Cache& cache);
  BlockMap(std::shared_ptr<IndexFile> index, Buffer directory, Cache& cache)
      : index_(std::move(index)), directory_(std::move(directory)), pages_(cache) {}

  // Returns the extent at `block`, of 1 to `max_blocks` blocks.
  Task<Extent> find(uint64_t block, uint64_t max_blocks);

 private:
  const std::shared_ptr<IndexFile> index_;
  const Buffer directory_;  // An array of BlockMapPage, sorted by number.
  Cache::Partition pages_;
};

// Builds a map in an index. Blocks may come in any order, but it is fastest when neighbouring
// blocks come at about the same time.
class BlockMapBuilder {
 public:
  static constexpr size_t kMaxPages = size_t{1} << 21;

  BlockMapBuilder(IndexFile& index, std::string archive_name)
      : index_(index), archive_name_(std::move(archive_name)) {}

  // Returns the block's value, which the caller may read or change until the next call.
  Task<Le64*> entry(uint64_t block);
  // Stores the remaining pages, and returns the directory to pass to BlockMap::load().
  Task<BlobRef> finish();

 private:
  struct OpenPage {
    uint64_t number = 0;
    std::array<Le64, BlockMapPage::kEntries> entries{};
  };

  Task<> open_page(uint64_t number);
  Task<> store_oldest();

  IndexFile& index_;
  const std::string archive_name_;
  std::map<uint64_t, BlockMapPage> stored_;
  std::list<OpenPage> open_;  // last used first
  std::map<uint64_t, std::list<OpenPage>::iterator> open_by_number_;
};

}  // namespace diskport
