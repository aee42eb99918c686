#pragma once

#include <atomic>

#include "formats/block/layer_writer.h"
#include "io/async/async_mutex.h"
#include "io/async/range_lock.h"

namespace diskport {

// Serves the flushes of one disk with as few syncs as it can. Thread-safe.
//
// The disk has a version, which grows with each finished change. A flush needs a commit that began
// at or after the version that it found, so it may join one that is already under way.
class GroupCommit {
 public:
  // Runs a change, which every later flush then covers, whether it succeeds or not.
  Task<> track(Task<> change);
  // Like track(), and a commit may wait for it. Other changes can take long for reasons that must
  // not hold up a flush, such as a backing file that does not answer.
  // REQUIRES: the write does not flush, and holds its clusters already.
  Task<> track_overwrite(Task<> write);
  // Keeps later flushes from joining a commit that has begun.
  void require_new_commit() { ++version_; }
  // Makes every finished change durable.
  Task<> flush(LayerWriter& writer);
  // No commit runs while the result of this is held.
  AsyncMutex::Awaiter pause() { return mutex_.lock(); }

 private:
  Task<> wait_for_overwrites();

  std::atomic<uint64_t> version_ = 1;
  std::atomic<uint64_t> wanted_ = 0;   // the latest version that a flush has found
  std::atomic<uint64_t> flushes_ = 0;  // those that wait for mutex_
  // Each overwrite in flight holds the number that it has drawn.
  RangeLock overwrites_;
  std::atomic<uint64_t> next_overwrite_ = 0;

  AsyncMutex mutex_;    // Guards the fields below.
  uint64_t begun_ = 0;  // the version whose commit has had its first round
  uint64_t durable_ = 0;
  bool has_company_ = false;  // Other flushes were waiting when the last commit ended.
};

}  // namespace diskport
