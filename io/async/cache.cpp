#include "io/async/cache.h"

#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <mutex>

#include "io/async/scheduler.h"
#include "io/base/atomic_max.h"

namespace diskport {
namespace {

constexpr size_t kShardBits = 4;
constexpr size_t kShards = size_t{1} << kShardBits;
constexpr uint64_t kMaxScanBytes = 2 * kMiB;

uint64_t charge_of(const Cache::Block& block) {
  constexpr uint64_t kBookkeeping = 256;
  return memory_pool::footprint_of_buffer(Buffer::capacity_for(block->size())) + kBookkeeping;
}

// Lets go of the lock only once the task is on the list that the lock guards.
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

// A key is in `loading`, or in `blocks` and one of `clock` and `brief`, or nowhere.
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

  // Moves the clock hand a few steps, and returns the block that it evicted, if any.
  Block advance_clock() {
    constexpr size_t kSteps = 64;
    for (size_t steps = std::min(kSteps, clock.size()); steps > 0; --steps) {
      const auto entry = blocks.find(clock.front());
      clock.pop_front();
      if (!std::exchange(entry->second.recently_used, false) &&
          entry->second.block.use_count() == 1) {
        Block evicted = std::move(entry->second.block);
        blocks.erase(entry);
        return evicted;
      }
      clock.push_back(entry->first);
    }
    if (!scanned.empty()) clock.push_back(take_oldest_scanned());
    return nullptr;
  }

  // Drops the brief blocks but the newest `count`, and returns their charge. Those in use last.
  uint64_t trim_scanned(size_t count) {
    uint64_t freed = 0;
    while (scanned.size() > count) {
      const auto entry = blocks.find(take_oldest_scanned());
      if (entry->second.block.use_count() == 1) {
        freed += charge_of(entry->second.block);
        blocks.erase(entry);
      } else {
        clock.push_back(entry->first);
      }
    }
    return freed;
  }

  Key take_oldest_scanned() {
    const Key key = scanned.front();
    scanned.pop_front();
    return key;
  }

  std::mutex mutex;
  Lookups lookups;
  boost::unordered_flat_map<Key, Entry> blocks;
  std::deque<Key> clock;
  std::deque<Key> scanned;
  boost::unordered_flat_map<Key, std::vector<Waiter>> loading;
};

Cache::Cache(uint64_t budget) : budget_(budget), shards_(kShards) {}

Cache::~Cache() = default;

Cache::Shard& Cache::shard_of(Key key) {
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

Cache::Block Cache::find(Key key) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  return shard.find(key);
}

Task<Cache::Block> Cache::get(Key key, const Loader& load, Priority priority) {
  Shard& shard = shard_of(key);
  for (;;) {
    std::unique_lock lock(shard.mutex);
    if (Block block = shard.find(key)) co_return block;
    const auto load_in_progress = shard.loading.try_emplace(key);
    if (load_in_progress.second) break;
    co_await JoinWaiters(load_in_progress.first->second, lock);
  }
  Block block;
  try {
    Buffer loaded = co_await load();
    block = std::make_shared<const Buffer>(std::move(loaded));
  } catch (...) {
    finish_loading(key, nullptr, priority);
    throw;
  }
  finish_loading(key, block, priority);
  evict_to_budget();
  co_return block;
}

void Cache::finish_loading(Key key, const Block& block, Priority priority) {
  Shard& shard = shard_of(key);
  const std::lock_guard lock(shard.mutex);
  ++shard.lookups.misses;
  if (block) {
    shard.blocks.emplace(key, Shard::Entry{block});
    used_ += charge_of(block);
    if (priority == Priority::kScan) {
      used_ -= shard.trim_scanned(kMaxScanBytes / kShards / charge_of(block));
      shard.scanned.push_back(key);
    } else {
      shard.clock.push_back(key);
    }
  }
  for (const Waiter& waiter : shard.loading.at(key)) waiter.wake();
  shard.loading.erase(key);
}

void Cache::evict_to_budget() {
  const uint64_t limit = budget_ - std::min<uint64_t>(peak_reserved_, budget_ / 2);
  // Gives up when several rounds over all shards find only blocks in use.
  for (size_t failures = 0; used_ > limit && failures < 4 * kShards;) {
    Shard& shard = shards_[next_victim_shard_++ % kShards];
    std::unique_lock lock(shard.mutex);
    const Block evicted = shard.advance_clock();
    lock.unlock();
    if (evicted) used_ -= charge_of(evicted);
    failures = evicted ? 0 : failures + 1;
  }
}

void Cache::drop_partition(uint64_t id) {
  for (Shard& shard : shards_) {
    const std::lock_guard lock(shard.mutex);
    const auto drop = [&](Key key) {
      if (key.first != id) return false;
      used_ -= charge_of(shard.blocks.at(key).block);
      shard.blocks.erase(key);
      return true;
    };
    std::erase_if(shard.clock, drop);
    std::erase_if(shard.scanned, drop);
  }
}

}  // namespace diskport
