#pragma once

#include <sys/types.h>

#include <atomic>
#include <map>
#include <mutex>

#include "io/base/bytes.h"

namespace diskport {

// Counts the reads through the page cache that are waiting for one file system or device.
//
// Even a read with RWF_NOWAIT queues I/O for the missing pages, and sleeps if the device's queue is
// full, as it will be if the device hangs. So a loop makes such reads only while the backlog is
// short. Thread-safe.
class ReadBacklog {
 public:
  // Counts one read for as long as it exists.
  class Entry {
   public:
    Entry(ReadBacklog& backlog, uint64_t length)
        : backlog_(backlog), requests_(divide_up(length, kRequestSize)) {
      backlog_.requests_ += requests_;
    }
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;
    ~Entry() { backlog_.requests_ -= requests_; }

   private:
    ReadBacklog& backlog_;
    const uint64_t requests_;
  };

  static ReadBacklog& of(dev_t storage) {
    static std::mutex mutex;
    static std::map<dev_t, ReadBacklog> backlogs;
    const std::lock_guard lock(mutex);
    return backlogs[storage];
  }

  bool is_long() const { return requests_.load(std::memory_order_relaxed) >= kMaxRequests; }

 private:
  // The kernel splits a read into requests of about this size, and most queues hold 128 or more.
  static constexpr uint64_t kRequestSize = 256 * kKiB;
  static constexpr uint64_t kMaxRequests = 48;

  std::atomic<uint64_t> requests_ = 0;
};

}  // namespace diskport
