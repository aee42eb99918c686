#pragma once

#include <atomic>

#include "io/base/bytes.h"

namespace diskport {

// Decides when to start writing a file's dirty pages back ahead of its next sync. Thread-safe.
//
// If a client flushes often, its data goes to the storage soon anyway, and starting early leaves
// the sync less to wait for. Any other client is better served by the kernel, which waits long
// enough to merge its writes.
class WriteBehind {
 public:
  static constexpr uint64_t kStep = 512 * kKiB;
  // A client that writes more than this between two syncs does not flush often.
  static constexpr uint64_t kMaxBetweenSyncs = 16 * kMiB;

  // Counts a finished write, and returns whether write-back should start now.
  bool note_write(uint64_t length) {
    const uint64_t before = unsynced_.fetch_add(length);
    const uint64_t after = before + length;
    return flushes_often_ && after <= kMaxBetweenSyncs && before / kStep != after / kStep;
  }

  // A sync with little to write, such as the second of a commit, says nothing about the client.
  void note_sync() {
    const uint64_t synced = unsynced_.exchange(0);
    if (synced >= kStep) flushes_often_ = synced <= kMaxBetweenSyncs;
  }

 private:
  std::atomic<uint64_t> unsynced_ = 0;
  std::atomic<bool> flushes_often_ = false;
};

}  // namespace diskport
