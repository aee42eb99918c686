#pragma once

#include <algorithm>
#include <chrono>
#include <functional>
#include <list>
#include <mutex>
#include <string>
#include <vector>

#include "server/exports/catalog.h"

namespace diskport::control {

struct ReloadResult {
  std::vector<std::string> errors;  // This is empty after a complete success.
  std::vector<std::string> warnings;
};

// A client that has an export open.
struct ClientState {
  uint64_t id = 0;
  std::string label;
  std::string export_name;
  bool is_writable = false;
  bool is_own = false;  // It is the kernel, on a socket that the server has made for it.
  std::chrono::sys_seconds since;
  const void* image = nullptr;  // These two are only compared.
  const Disk* disk = nullptr;
};

// The server that a session controls. Any loop may call it.
class Host {
 public:
  virtual ~Host() = default;

  virtual ImagePool& images() = 0;
  virtual std::vector<SourceState> sources() = 0;
  virtual Task<std::vector<ClientState>> clients() = 0;
  // Does nothing if there is no such client.
  virtual Task<> disconnect(uint64_t id) = 0;
  virtual Task<ReloadResult> reload() = 0;
  // Is called once an image has grown.
  virtual Task<> on_resized() = 0;
  // Clients and jobs share one series of IDs.
  virtual uint64_t new_id() = 0;
};

// The work that commands are doing on a server's images. Thread-safe.
class Jobs {
 public:
  struct Job {
    uint64_t id = 0;
    std::string command;
    pid_t process = 0;
    std::string image_name;
    const void* image = nullptr;  // See OpenedImage::identity().
    bool reads_snapshot = false;
    uint64_t done = 0;
    uint64_t total = 0;              // This is 0 if it is not known.
    std::function<void()> cancel{};  // It is empty if the job cannot be cancelled.
  };

  // A job is listed for as long as this exists.
  class Entry {
   public:
    Entry(Jobs& jobs, Job job) : jobs_(jobs) {
      const std::lock_guard lock(jobs_.mutex_);
      job_ = jobs_.jobs_.insert(jobs_.jobs_.end(), std::move(job));
    }
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;
    ~Entry() {
      const std::lock_guard lock(jobs_.mutex_);
      jobs_.jobs_.erase(job_);
    }

    void note_progress(uint64_t done, uint64_t total) {
      const std::lock_guard lock(jobs_.mutex_);
      job_->done = done;
      job_->total = total;
    }

   private:
    Jobs& jobs_;
    std::list<Job>::iterator job_;
  };

  std::vector<Job> list() const {
    const std::lock_guard lock(mutex_);
    return {jobs_.begin(), jobs_.end()};
  }

  // Returns false if there is no such job, or it cannot be cancelled.
  bool cancel(uint64_t id) const {
    const std::lock_guard lock(mutex_);
    const auto job = std::ranges::find(jobs_, id, &Job::id);
    if (job == jobs_.end() || !job->cancel) return false;
    job->cancel();
    return true;
  }

 private:
  mutable std::mutex mutex_;  // Guards jobs_.
  std::list<Job> jobs_;
};

}  // namespace diskport::control
