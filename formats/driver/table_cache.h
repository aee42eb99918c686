#pragma once

#include <atomic>
#include <bit>
#include <boost/unordered/unordered_flat_set.hpp>
#include <map>
#include <mutex>
#include <vector>

#include "formats/driver/journal.h"
#include "io/async/cache.h"
#include "io/async/early_eviction.h"
#include "io/async/range_lock.h"
#include "io/base/assert.h"
#include "io/file/file.h"

namespace diskport {

// An image's tables of 64-bit words, cached in small slices. A changed slice stays in memory until
// its owner writes it, which lets the owner write metadata only after the data that it points to.
// Thread-safe.
class TableCache {
 public:
  // The slices that a scan loads are soon dropped again, so that they evict nothing else.
  enum class Use : uint8_t { kRequest, kScan };

  // Whether what an entry points to has to be synced before the entry is written.
  enum class Order : uint8_t { kAfterData, kAny };

  // The words from one position to the end of their slice, held in memory. Reading takes no lock.
  class Slice {
   public:
    size_t words() const { return bytes().size() / sizeof(uint64_t); }
    uint64_t word(size_t index) const {
      return swapped_if(swap_, atomic_word(index).load(std::memory_order_acquire));
    }
    // Returns the word `count` words before the first, or 0 if that is in another slice.
    uint64_t word_before(size_t count) const {
      if (count * sizeof(uint64_t) > skip_) return 0;
      Slice earlier = *this;
      earlier.skip_ -= count * sizeof(uint64_t);
      return earlier.word(0);
    }
    // Gives access to the bytes, which is not atomic.
    // REQUIRES: a lock of the owner's keeps others from editing them meanwhile.
    Bytes bytes() const { return block_->bytes().subspan(skip_); }

   private:
    friend TableCache;
    std::atomic_ref<uint64_t> atomic_word(size_t index) const {
      DISKPORT_SLOW_ASSERT(index < words());
      return std::atomic_ref(reinterpret_cast<uint64_t*>(block_->data() + skip_)[index]);
    }

    Cache::Block block_;
    HostOffset start_;
    size_t skip_ = 0;
    bool swap_ = false;
  };

  // Awaiting this gives a slice. Unlike a task, it needs no coroutine frame if the slice is cached,
  // which is so for nearly every request.
  class [[nodiscard]] Lookup {
   public:
    bool await_ready() {
      block_ = cache_->slices_.find(start().value());
      return block_ || load_.emplace(cache_->load(start(), use_)).await_ready();
    }
    void await_suspend(std::coroutine_handle<> task) { load_->await_suspend(task); }
    Slice await_resume() {
      Slice slice;
      slice.block_ = load_ ? load_->await_resume() : std::move(block_);
      slice.start_ = start();
      slice.skip_ = position_ - slice.start_;
      slice.swap_ = cache_->swap_;
      return slice;
    }

   private:
    friend TableCache;
    Lookup(TableCache& cache, HostOffset position, Use use)
        : cache_(&cache), position_(position), use_(use) {}
    HostOffset start() const { return position_.aligned_down(cache_->slice_size_); }

    TableCache* cache_;
    HostOffset position_;
    Use use_;
    Cache::Block block_;
    std::optional<Task<Cache::Block>> load_;
  };

  // Marks a slice as changed, and holds the cache's mutex so that a snapshot sees all of the edit
  // or none of it. The caller changes Slice::bytes(), and the journal does not learn of that.
  // REQUIRES: reserve() has succeeded for the slice, and the task does not await during the edit.
  class Edit {
   public:
    Edit(TableCache& cache, const Slice& slice);

   private:
    std::lock_guard<std::mutex> lock_;
  };

  // Copies of all the slices that had unwritten changes at one moment. Adjacent ones are joined.
  struct Snapshot {
    struct Copy {
      HostOffset offset;
      Buffer bytes;
    };
    bool empty() const { return copies.empty(); }

    std::vector<Copy> copies;
    uint64_t last_edit = 0;
    uint64_t journal_moment = 0;
    Order order = Order::kAny;
  };

  // A slice is never larger than `cluster_size`, so it never holds words of two tables.
  TableCache(File& file, Cache& cache, uint64_t cluster_size, std::endian order,
             Safekeeping safekeeping = {});

  uint64_t slice_size() const { return slice_size_; }
  // Returns the words from `position` to the end of its slice.
  // REQUIRES: the caller has checked that the table is within the file.
  Lookup at(HostOffset position, Use use = Use::kRequest) { return {*this, position, use}; }
  // Returns the use of slices that map `length` bytes of a disk. No read or write is longer
  // than 32 MiB, so a longer range is a scan, such as a request for block status.
  static Use use_for(uint64_t length) { return length > 32 * kMiB ? Use::kScan : Use::kRequest; }

  // Makes sure that the file has storage for a slice, so that writing it later cannot run out of
  // space. A table may be a hole, or share its blocks with a copy of the file.
  // REQUIRES: the whole slice is within the file.
  Task<> reserve(const Slice& slice);
  // Replaces the first words of a slice, which are at `place`, and records that in the journal. A
  // snapshot has all of them or none. It changes nothing if it throws.
  // REQUIRES: reserve() has succeeded for the slice.
  void store(const Slice& slice, TablePlace place, std::span<const uint64_t> words,
             Order order = Order::kAfterData);
  // Returns null if there is none.
  Journal* journal() const { return safekeeping_.journal.get(); }
  const Safekeeping& safekeeping() const { return safekeeping_; }

  // To commit, the owner takes a snapshot, syncs what its entries point to, and then writes it. The
  // snapshot is a copy because edits go on meanwhile, and may point to data that is not synced.
  Snapshot snapshot();
  // Writes a snapshot, without a sync. If it fails, the slices still count as changed.
  // REQUIRES: no later snapshot has been written or is being written.
  Task<> write(const Snapshot& snapshot);
  // Call this after a commit has failed, for each file that has data. If it was that file's sync
  // that failed, the keeper is told not to commit either.
  Task<> note_failed_commit(File& file) const;
  bool has_changes() const { return changed_bytes_ != 0; }
  // Whether changes that have to outlive the process would not.
  bool has_changes_at_risk() const { return safekeeping_.is_lacking() && has_changes(); }
  // Whether the changed slices have outgrown their share of the cache budget, or the journal.
  bool is_overfull() const {
    return changed_bytes_ >= max_changed_bytes_ ||
           (journal() != nullptr && journal()->is_overfull());
  }

 private:
  struct Changed {
    Cache::Block block;      // Holding it keeps the cache from evicting the slice.
    uint64_t last_edit = 0;  // The value of edits_ at the slice's latest edit.
  };

  static uint64_t swapped_if(bool swap, uint64_t word) {
    return swap ? __builtin_bswap64(word) : word;
  }
  bool is_reserved(HostOffset start);
  Task<Cache::Block> load(HostOffset start, Use use);
  Task<Buffer> read_slice(HostOffset start);

  File& file_;
  Cache::Partition slices_;
  EarlyEviction eviction_;
  const uint64_t slice_size_;
  const uint64_t max_changed_bytes_;
  const bool swap_;
  const Safekeeping safekeeping_;

  // A task holds a slice's range while it reserves that slice.
  RangeLock reserving_;

  // This guards the fields below. changed_bytes_ may be read without it.
  std::mutex mutex_;
  boost::unordered_flat_set<uint64_t> reserved_;  // offsets of slices
  std::map<HostOffset, Changed> changed_;
  uint64_t edits_ = 0;
  uint64_t last_ordered_edit_ = 0;  // It is 0 once that edit has been written.
  std::atomic<uint64_t> changed_bytes_ = 0;
};

}  // namespace diskport
