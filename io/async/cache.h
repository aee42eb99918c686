#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <vector>

#include "io/async/task.h"
#include "io/base/buffer.h"

namespace diskport {

// Blocks of bytes under one memory budget: table slices, decoded clusters and the like. A block
// that someone holds is never evicted; the others go by second chance. Thread-safe.
class Cache {
 public:
  using Block = std::shared_ptr<const Buffer>;
  using Loader = std::function<Task<Buffer>()>;

  // A scan asks for kScan. Its blocks then make way for its next ones, so it neither pushes out
  // what others use nor pays for fresh memory.
  enum class Priority : uint8_t { kNormal, kScan };

  // One user's keys. Its blocks leave the cache with it.
  class Partition {
   public:
    explicit Partition(Cache& cache) : cache_(cache), id_(cache.next_partition_++) {}
    Partition(const Partition&) = delete;
    Partition& operator=(const Partition&) = delete;
    ~Partition() { cache_.drop_partition(id_); }

    // Null unless the block is loaded.
    Block find(uint64_t key) const { return cache_.find({id_, key}); }
    // Concurrent callers share one call of `load`. If it throws, the next of them tries.
    Task<Block> get(uint64_t key, const Loader& load, Priority priority = Priority::kNormal) {
      return cache_.get({id_, key}, load, priority);
    }
    uint64_t budget() const { return cache_.budget(); }

   private:
    Cache& cache_;
    const uint64_t id_;
  };

  // Memory that is held outside the cache for a while, and that the cache makes room for.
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
  uint64_t used() const { return used_; }
  Lookups lookups() const;

  // Like a Reservation, but room is made only when the next block comes in. Reserved memory takes
  // at most half of the budget. Since malloc keeps what is freed, the room stays until
  // reclaim_reserved().
  void reserve(uint64_t bytes);
  void unreserve(uint64_t bytes) { reserved_ -= bytes; }
  void reclaim_reserved() { peak_reserved_ = reserved_.load(); }

 private:
  using Key = std::pair<uint64_t, uint64_t>;
  struct Shard;

  Shard& shard_of(Key key);
  Block find(Key key);
  Task<Block> get(Key key, const Loader& load, Priority priority);
  void finish_loading(Key key, const Block& block, Priority priority);
  void evict_to_budget();
  void drop_partition(uint64_t id);

  const uint64_t budget_;
  mutable std::vector<Shard> shards_;
  std::atomic<uint64_t> used_ = 0;
  std::atomic<uint64_t> reserved_ = 0;
  std::atomic<uint64_t> peak_reserved_ = 0;
  std::atomic<uint64_t> next_partition_ = 0;
  std::atomic<size_t> next_victim_shard_ = 0;
};

}  // namespace diskport
