#pragma once

#include <sys/types.h>
#include <functional>
#include <list>
#include <mutex>
#include <string>
#include <vector>

namespace diskport {

struct JobState {
  enum Kind : uint8_t {
    kOther,
    kReadsSnapshot,
    kRestore,
    kSoleEditor,  // Nothing else may edit the image, or read its snapshots.
  };

  std::string command;
  pid_t process = 0;  // That of the command, or 0 if the server has started the job.
  std::string image_name;
  const void* image = nullptr;  // See OpenedImage::identity().
  Kind kind = kOther;
  std::function<void()> cancel{};  // It is empty if the job cannot be cancelled.

  uint64_t id = 0;
  uint64_t done = 0;
  uint64_t total = 0;     // This is 0 if it is not known.
  std::string problem{};  // Why a restore is not going on, or empty.
};

// The work that is being done on a server's images. Thread-safe.
class Jobs {
 public:
  // A job is listed for as long as this exists.
  class Entry {
   public:
    // Fails while the list is closed.
    Entry(Jobs& jobs, JobState job);
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;
    ~Entry();

    void note_progress(uint64_t done, uint64_t total);
    void note_problem(std::string problem);

   private:
    Jobs& jobs_;
    std::list<JobState>::iterator job_;
  };

  // Clients and jobs share one series of IDs.
  explicit Jobs(std::function<uint64_t()> new_id) : new_id_(std::move(new_id)) {}

  std::vector<JobState> list() const;
  // Returns false if there is no such job, or it cannot be cancelled.
  bool cancel(uint64_t id) const;
  // Lets no job begin, for an upgrade. Fails if one other than a restore is running.
  void close();
  void reopen();

 private:
  const std::function<uint64_t()> new_id_;
  mutable std::mutex mutex_;  // Guards the fields below.
  std::list<JobState> jobs_;
  bool is_closed_ = false;
};

// Names a job for a message, with the ID by which it can be cancelled.
std::string describe(const JobState& job);

}  // namespace diskport
