#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <vector>

#include <deque>
#include <mutex>
#include "io/async/fair_share.h"
#include "io/async/memory_gate.h"
#include "io/async/task.h"
#include "io/base/buffer.h"

namespace diskport {

// Caches blocks of bytes, such as table slices and decoded clusters, under one memory budget for
// the whole process. Thread-safe.
//
// Blocks are evicted by the CLOCK (second chance) algorithm. A block is never evicted while a
// caller holds a reference to it, so the cache can exceed its budget while too many are held.
class Cache {
 public:
  using Block = std::shared_ptr<const Buffer>;
  using Loader = std::function<Task<Buffer>()>;
  // A loader whose buffer may be part of a larger object, which then lives as long as the block.
  using BlockLoader = std::function<Task<Block>()>;

  // A key space for one user of the cache. Destroying it removes its blocks from the cache.
  // REQUIRES: the cache outlives the partition, and the partition outlives its calls of get().
  class Partition {
   public:
    explicit Partition(Cache& cache) : cache_(cache), id_(cache.next_partition_++) {}
    Partition(const Partition&) = delete;
    Partition& operator=(const Partition&) = delete;
    ~Partition() { cache_.drop_partition(id_); }

    // Returns the block if it is cached, and otherwise null. It does not wait for a load.
    Block find(uint64_t key) const { return cache_.find({id_, key}); }
    // Returns the block, and calls `load` if it is not cached. Concurrent callers share one call of
    // `load`. If that throws, only its caller gets the exception, and the next caller tries its own
    // `load`.
    // REQUIRES: `load` does not get() the same key, which would wait for itself.
    Task<Block> get(uint64_t key, const Loader& load);
    Task<Block> get_block(uint64_t key, const BlockLoader& load);
    // Drops a block that will not be needed again, so that its memory is reused. A block that a
    // caller holds stays, since it may have changes.
    void erase(uint64_t key) { cache_.erase({id_, key}); }
    // Makes a block that has probably been read for the last time the first to be evicted.
    void mark_spent(uint64_t key) { cache_.mark_spent({id_, key}); }
    // Holds a block that is large for the cache, or else none, in place of the one that any
    // partition has held in this way.
    void hold_large(Block block) { cache_.hold_large(id_, std::move(block)); }
    uint64_t budget() const { return cache_.budget(); }

   private:
    Cache& cache_;
    const uint64_t id_;
  };

  // Counts memory that is held outside the cache against the budget for as long as it exists. The
  // constructor evicts blocks to make room.
  class Reservation {
   public:
    Reservation(Cache& cache, uint64_t bytes) : cache_(cache), bytes_(bytes) {
      cache_.reserve(bytes);
      cache_.evict_to_budget();
    }
    Reservation(const Reservation&) = delete;
    Reservation& operator=(const Reservation&) = delete;
    ~Reservation() { cache_.unreserve(bytes_); }

   private:
    Cache& cache_;
    const uint64_t bytes_;
  };

  struct Lookups {
    uint64_t hits = 0;
    uint64_t misses = 0;
  };

  explicit Cache(uint64_t budget);
  Cache(const Cache&) = delete;
  Cache& operator=(const Cache&) = delete;
  ~Cache();

  uint64_t budget() const { return budget_; }
  // Returns the memory that the cached blocks take, including overhead but not reservations.
  uint64_t used() const { return used_; }
  Lookups lookups() const;
  // What is being decoded into blocks passes through this, whatever its file.
  MemoryGate& decoding() { return decoding_; }
  // The room for the blocks that a file's sequential readers are in, or are about to reach.
  FairShare& reading() { return reading_; }

  // Like a Reservation, except that nothing is evicted until the next block is loaded. However much
  // is reserved, half of the budget remains for blocks.
  void reserve(uint64_t bytes);
  // Ends a reservation. The cache does not grow back yet, because malloc keeps the freed memory and
  // the process would hold both.
  // REQUIRES: at least `bytes` are reserved.
  void unreserve(uint64_t bytes);
  // Lets the cache grow back into memory that is no longer reserved. Call it after freed memory has
  // been returned to the system.
  void reclaim_reserved() { peak_reserved_ = reserved_.load(); }

 private:
  using Key = std::pair<uint64_t, uint64_t>;  // the partition's ID, and the key within it
  struct Shard;

  Shard& shard_of(Key key);
  Block find(Key key);
  template <typename Load>
  Task<Block> get(Key key, const Load& load);
  void finish_loading(Key key, const Block& block);
  void erase(Key key);
  void mark_spent(Key key);
  void hold_large(uint64_t partition, Block block);
  bool evict_spent();
  void evict_to_budget();
  void drop_partition(uint64_t id);

  const uint64_t budget_;
  mutable std::vector<Shard> shards_;
  std::atomic<uint64_t> used_ = 0;
  std::atomic<uint64_t> reserved_ = 0;
  std::atomic<uint64_t> peak_reserved_ = 0;  // since the last reclaim_reserved()
  std::atomic<uint64_t> next_partition_ = 0;
  std::atomic<size_t> next_victim_shard_ = 0;
  MemoryGate decoding_;
  FairShare reading_;
  std::atomic<bool> has_spent_ = false;
  std::mutex mutex_;       // Guards the fields below.
  std::deque<Key> spent_;  // The oldest is at the front. Some may be gone already.
  Block large_;
  uint64_t partition_of_large_ = 0;
};

}  // namespace diskport
