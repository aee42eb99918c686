// Work on an image that may take hours, while clients use it or while it is at rest.
#pragma once

#include "formats/image/opened_image.h"
#include "formats/image/servers.h"

namespace diskport {

// What a job needs of the command or the server that runs it. Any call may block.
class Job {
 public:
  explicit Job(uint64_t rate) : rate_(rate) {}
  virtual ~Job() = default;

  uint64_t rate() const { return rate_; }
  // Returns how much to copy at a time, so that even a slow job soon notices that it is cancelled.
  virtual uint64_t batch_size() const;

  // Fails with ECANCELED if the job is to stop. It is never called while requests are held.
  virtual void report(uint64_t done, uint64_t total) = 0;
  // Fails unless the file at `path` can grow by so much without taking space that guests may need.
  virtual void require_room(const std::string& /*path*/, uint64_t /*bytes*/) {}
  // Calls `change` while nobody else opens or edits the image.
  virtual Task<> change_image(std::function<Task<>(OpenedImage&)> change) = 0;

 private:
  const uint64_t rate_;
};

// Fails if the data of the first `layers` backing files would be less protected in the top file.
void require_no_leak_into(const TopFile& top, size_t layers);

// REQUIRES: `image.top` is set, and nothing but the job edits the image until it has ended.
Task<> run_job(Job& job, const OpenedImage& image, const JobRequest& request);

// Runs the job and shows its progress, or has the image's server run it. May block.
// REQUIRES: `options.servers` is set.
Task<> run_job(const Location& location, const JobRequest& request, OpenOptions options);

}  // namespace diskport
