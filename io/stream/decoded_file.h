#pragma once

#include <set>

#include "io/async/async_mutex.h"
#include "io/async/cache.h"
#include "io/async/early_eviction.h"
#include "io/file/file.h"
#include "io/file/read_pattern.h"
#include "io/stream/spill_file.h"

namespace diskport {

// A base for read-only files that consist of large blocks, each of which is decoded by itself.
// Blocks are kept in the cache, unless EarlyEviction drops them. For a sequential reader, the next
// ones are decoded in advance. For any other, a block may be decoded only as far as it is read.
// Blocks that would be decoded over and over go to a SpillFile.
// REQUIRES: a shared_ptr owns the file.
class DecodedFile : public File, public std::enable_shared_from_this<DecodedFile> {
 public:
  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  Task<FileExtent> extent_at(HostOffset offset, uint64_t length) override;
  Task<> prefetch(HostOffset offset, uint64_t length) final;
  Task<HostRange> decoded_with(HostOffset offset) final;
  bool is_decoded() const final { return true; }

 protected:
  struct Block {
    uint64_t end() const { return start + size; }

    uint64_t start = 0;
    uint64_t size = 0;
    bool is_hole = false;  // It is known to hold zeros, and is never decoded.
  };

  // Completes a block of which only the start has been decoded.
  class Remainder {
   public:
    virtual ~Remainder() = default;
    // REQUIRES: it is called only until it has succeeded, and by one task at a time.
    virtual Task<> decode() = 0;
  };

  struct Decoded {
    Buffer bytes;  // It has the size of the block.
    // If there is a remainder, only this many of the bytes are there yet.
    uint64_t length = 0;
    std::unique_ptr<Remainder> remainder{};
  };

  struct Traits {
    uint64_t max_block_size = 0;
    bool salvages = false;   // A damaged block reads as zeros, with a warning.
    bool may_spill = false;  // Its decoded bytes may be written to a temporary file.
    bool is_nested = false;  // What it decodes is_decoded() itself.
  };

  DecodedFile(Cache& cache, Traits traits);

  // REQUIRES: position < size().
  virtual Task<Block> block_at(uint64_t position) = 0;
  // Decodes at least the first `needed` bytes of the block, or throws Damage.
  virtual Task<Decoded> decode(Block block, uint64_t needed) = 0;

 private:
  struct Entry;

  Task<> read_block(Block block, uint64_t skip, Bytes into, bool is_sequential);
  Task<> copy_from(Block block, uint64_t skip, Bytes into, uint64_t needed);
  bool is_large(Block block) const;
  bool note_decoding(Block block);
  template <typename T>
  Task<T> in_turn(uint64_t size, Task<T> decoding);
  Task<Decoded> decode_and_spill(Block block, uint64_t needed, bool spills);
  Task<Cache::Block> bytes_of_block(Block block, uint64_t needed);
  Task<Cache::Block> load(Block block, uint64_t needed);
  Task<Decoded> decode_or_salvage(Block block, uint64_t needed);
  Task<> complete(const Entry& entry);
  Task<> decode_ahead(uint64_t from, uint64_t end);
  static Task<> decode_in_background(std::shared_ptr<DecodedFile> self, Block block);

  Cache& cache_;
  Cache::Partition decoded_;
  const Traits traits_;
  FairShare::Member reading_;
  SpillFile spill_;
  const size_t max_decoders_;
  AsyncMutex decoders_;  // Keeps one file from filling the queue of Cache::decoding().
  // Requests overtake each other, and archives store clusters somewhat out of order.
  ReadPattern pattern_{{.behind = 8 * kMiB, .ahead = 8 * kMiB}};
  EarlyEviction eviction_;

  std::mutex mutex_;               // Guards the fields below.
  std::set<uint64_t> ahead_;       // the starts of the blocks being decoded in the background
  std::set<uint64_t> unfinished_;  // those that have been decoded, and not read to their end since
  uint64_t last_finished_ = UINT64_MAX;
  uint64_t decoded_bytes_ = 0;
  uint64_t repeated_bytes_ = 0;  // the part of those that was unfinished
};

}  // namespace diskport
