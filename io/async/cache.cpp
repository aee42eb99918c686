#include "io/async/cache.h"

#include <algorithm>
#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <mutex>

#include "io/async/scheduler.h"
#include "io/base/assert.h"
#include "io/base/atomic_max.h"

namespace diskport {
namespace {

// Keys are spread over shards that each have a lock, so that loops rarely wait for each other.
constexpr size_t kShardBits = 4;
constexpr size_t kShards = size_t{1} << kShardBits;

// Returns how much a block counts against the budget.
uint64_t charge_of(const Cache::Block& block) {
  constexpr uint64_t kBookkeeping = 256;
  return memory_pool::footprint_of_buffer(Buffer::capacity_for(block->size())) + kBookkeeping;
}

Cache::Block as_block(Buffer buffer) { return std::make_shared<const Buffer>(std::move(buffer)); }
Cache::Block as_block(Cache::Block block) { return block; }

// Suspends a task until a load has finished. It unlocks the shard only after the task is on the
// list of waiters. Otherwise the load could finish in between, and nobody would wake the task.
struct JoinWaiters : std::suspend_always {
  JoinWaiters(std::vector<Waiter>& list, std::unique_lock<std::mutex>& held)
      : waiters(&list), lock(&held) {}
  void await_suspend(std::coroutine_handle<> task) const {
    waiters->emplace_back(task);
    lock->unlock();
  }
  std::vector<Waiter>* waiters;
  std::unique_lock<std::mutex>* lock;
};

}  // namespace

// Each key is in one of three states:
// - absent;
// - being loaded: it is in `loading` only;
// - cached: it is in `blocks`, and in `clock`.
//
// `mutex` guards all other fields. A block whose use_count() is 1 is held by no caller, and that
// cannot change under the lock, because a new reference can only come from find().
// REQUIRES, for all methods: `mutex` is held.
struct alignas(64) Cache::Shard {
  struct Entry {
    Block block;
    bool recently_used = true;
  };

  Block find(Key key) {
    const auto found = blocks.find(key);
    if (found == blocks.end()) return nullptr;
    ++lookups.hits;
    found->second.recently_used = true;
    return found->second.block;
  }

  // Evicts the first block in `clock` that is neither held nor recently used, and returns it. The
  // blocks that it passes lose their mark and go to the back. To keep the lock briefly, it returns
  // null after a limited number of steps. The caller subtracts the block's charge.
  Block advance_clock() {
    constexpr size_t kSteps = 64;
    for (size_t steps = std::min(kSteps, clock.size()); steps > 0; --steps) {
      const auto entry = blocks.find(clock.front());
      DISKPORT_ASSERT(entry != blocks.end());
      clock.pop_front();
      if (!std::exchange(entry->second.recently_used, false) &&
          entry->second.block.use_count() == 1) {
        Block evicted = std::move(entry->second.block);
        blocks.erase(entry);
        return evicted;
      }
      clock.push_back(entry->first);
    }
    return nullptr;
  }

  std::mutex mutex;
  Lookups lookups;
  boost::unordered_flat_map<Key, Entry> blocks;
  std::deque<Key> clock;  // The hand is at the front.
  boost::unordered_flat_map<Key, std::vector<Waiter>> loading;
};

// The last quarter is for tables, and for what has been read and may be read again.
Cache::Cache(uint64_t budget)
    : budget_(budget), shards_(kShards), decoding_(budget / 4), reading_(budget / 2) {}

Cache::~Cache() = default;

Cache::Shard& Cache::shard_of(Key key) {
  // Keys are often multiples of a large power of two, so their low bits would make a poor index.
  constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;
  return shards_[((key.first + key.second) * kGoldenRatio) >> (64 - kShardBits)];
}

Cache::Lookups Cache::lookups() const {
  Lookups total;
  for (Shard& shard : shards_) {
    const std::lock_guard lock(shard.mutex);
    total.hits += shard.lookups.hits;
    total.misses += shard.lookups.misses;
  }
  return total;
}

void Cache::reserve(uint64_t bytes) { raise_to(peak_reserved_, reserved_ += bytes); }

void Cache::unreserve(uint64_t bytes) {
  const uint64_t reserved_before = reserved_.fetch_sub(bytes);
  DISKPORT_ASSERT(reserved_before >= bytes);
}

Cache::Block Cache::find(Key key) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  return shard.find(key);
}

template <typename Load>
Task<Cache::Block> Cache::get(Key key, const Load& load) {
  Shard& shard = shard_of(key);
  // The task that adds the key to `loading` does the load. The others wait and then look again,
  // since the load may have failed, or the block may already have been evicted.
  for (;;) {
    std::unique_lock lock(shard.mutex);
    if (Block block = shard.find(key)) co_return block;
    const auto load_in_progress = shard.loading.try_emplace(key);
    if (load_in_progress.second) break;
    co_await JoinWaiters(load_in_progress.first->second, lock);
  }
  Block block;
  try {
    // No lock is held here, because the load may suspend and may use the cache itself.
    auto loaded = co_await load();
    block = as_block(std::move(loaded));
  } catch (...) {
    finish_loading(key, nullptr);
    throw;
  }
  // The block is inserted before anything is evicted, so that its charge counts. It cannot be the
  // victim, because `block` holds it.
  finish_loading(key, block);
  evict_to_budget();
  co_return block;
}

Task<Cache::Block> Cache::Partition::get(uint64_t key, const Loader& load) {
  return cache_.get({id_, key}, load);
}

Task<Cache::Block> Cache::Partition::get_block(uint64_t key, const BlockLoader& load) {
  return cache_.get({id_, key}, load);
}

// Inserts the block, which is null if the load has failed, and wakes the tasks that wait for it.
// Both happen under one lock, so nobody can find the key absent in between and load it again.
void Cache::finish_loading(Key key, const Block& block) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  ++shard.lookups.misses;
  if (block) {
    const bool is_new = shard.blocks.emplace(key, Shard::Entry{block}).second;
    DISKPORT_ASSERT(is_new);
    used_ += charge_of(block);
    shard.clock.push_back(key);
  }
  DISKPORT_ASSERT(shard.blocks.size() == shard.clock.size());
  for (const Waiter& waiter : shard.loading.at(key)) waiter.wake();
  shard.loading.erase(key);
}

void Cache::mark_spent(Key key) {
  constexpr size_t kMaxSpent = 1024;
  const std::lock_guard lock(mutex_);
  if (spent_.size() == kMaxSpent) spent_.pop_front();
  spent_.push_back(key);
  has_spent_ = true;
}

// Returns false if there is none to try.
bool Cache::evict_spent() {
  if (!has_spent_) return false;
  std::unique_lock lock(mutex_);
  if (spent_.empty()) return false;
  const Key key = spent_.front();
  spent_.pop_front();
  has_spent_ = !spent_.empty();
  lock.unlock();
  erase(key);
  return true;
}

void Cache::hold_large(uint64_t partition, Block block) {
  const std::lock_guard lock(mutex_);
  large_.swap(block);
  partition_of_large_ = partition;
}

void Cache::evict_to_budget() {
  const uint64_t limit = budget_ - std::min<uint64_t>(peak_reserved_, budget_ / 2);
  while (used_ > limit && evict_spent()) {
  }
  // The shards take turns, and only one is locked at a time. The first pass over a block may only
  // clear its mark, so the loop gives up only after four rounds in which nothing was evicted.
  for (size_t failures = 0; used_ > limit && failures < 4 * kShards;) {
    Shard& shard = shards_[next_victim_shard_++ % kShards];
    std::unique_lock lock(shard.mutex);
    const Block evicted = shard.advance_clock();
    // The block's memory is freed at the end of this iteration, outside the lock.
    lock.unlock();
    if (evicted) used_ -= charge_of(evicted);
    failures = evicted ? 0 : failures + 1;
  }
}

void Cache::erase(Key key) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  const auto entry = shard.blocks.find(key);
  if (entry == shard.blocks.end() || entry->second.block.use_count() != 1) return;
  used_ -= charge_of(entry->second.block);
  shard.blocks.erase(entry);
  // The block is among the newest, so the search starts at the back.
  shard.clock.erase(std::prev(std::find(shard.clock.rbegin(), shard.clock.rend(), key).base()));
}

void Cache::drop_partition(uint64_t id) {
  {
    const std::lock_guard lock(mutex_);
    if (partition_of_large_ == id) large_.reset();
  }
  for (Shard& shard : shards_) {
    const std::lock_guard lock(shard.mutex);
    DISKPORT_SLOW_ASSERT(std::ranges::none_of(
        shard.loading, [id](const auto& load) { return load.first.first == id; }));
    const auto drop = [&](Key key) {
      if (key.first != id) return false;
      used_ -= charge_of(shard.blocks.at(key).block);
      shard.blocks.erase(key);
      return true;
    };
    std::erase_if(shard.clock, drop);
  }
}

}  // namespace diskport
