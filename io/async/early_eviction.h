#pragma once

#include <deque>
#include <map>
#include <mutex>
#include <set>

#include "io/async/cache.h"

namespace diskport {

// Drops blocks that are unlikely to be read again, long before the cache would. They then
// do not displace others, and the next block is decoded into memory that is still in the CPU's
// cache. Blocks are named by their start, which is their key in the cache. Thread-safe.
//
// Three kinds of block wait in a short queue, and are dropped when they reach its end:
// - one that was loaded for a scan, which passes over much data once;
// - one that a sequential reader has finished, unless it is read again;
// - one that was decoded for a single random read while the cache is busy. As in the 2Q algorithm,
//   it stays if it is read again, or if it has to be decoded again soon.
class EarlyEviction {
 public:
  // REQUIRES: `blocks` is a partition of `cache`.
  EarlyEviction(const Cache& cache, Cache::Partition& blocks) : cache_(cache), blocks_(blocks) {}

  void note_scanned(uint64_t start, uint64_t size);
  // Call this before note_read() for the read that had the block decoded.
  void note_random_miss(uint64_t start, uint64_t size);
  // Returns whether this read has finished the block.
  bool note_read(uint64_t start, uint64_t size, uint64_t length, bool is_sequential);
  // Whether the current pass over the file has finished the block. One thread of a copy may be
  // about to reach the blocks of another, and must not decode them ahead.
  bool is_finished(uint64_t start);

 private:
  struct Queued {
    enum State : uint8_t { kUnread, kReadOnce, kFinished };

    uint64_t start = 0;
    uint64_t size = 0;
    State state = kUnread;
  };

  // REQUIRES: mutex_ is held.
  void enqueue(Queued block);

  const Cache& cache_;
  Cache::Partition& blocks_;

  std::mutex mutex_;          // Guards the fields below.
  std::deque<Queued> queue_;  // The oldest is at the front.
  uint64_t queued_bytes_ = 0;
  std::deque<uint64_t> recent_misses_;       // about as many as the cache has room for
  std::map<uint64_t, uint64_t> bytes_read_;  // for each block that a reader is in
  std::set<uint64_t> finished_;
};

}  // namespace diskport
