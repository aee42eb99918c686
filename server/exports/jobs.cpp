#include "server/exports/jobs.h"

#include <unistd.h>
#include <algorithm>
#include "io/base/error.h"
#include "io/base/remedy.h"

namespace diskport {

Jobs::Entry::Entry(Jobs& jobs, JobState job) : jobs_(jobs) {
  job.id = jobs_.new_id_();
  const std::lock_guard lock(jobs_.mutex_);
  if (jobs_.is_closed_) fail(EAGAIN, "its server is being upgraded; try again in a moment");
  job_ = jobs_.jobs_.insert(jobs_.jobs_.end(), std::move(job));
}

Jobs::Entry::~Entry() {
  const std::lock_guard lock(jobs_.mutex_);
  jobs_.jobs_.erase(job_);
}

void Jobs::Entry::note_progress(uint64_t done, uint64_t total) {
  const std::lock_guard lock(jobs_.mutex_);
  job_->done = done;
  job_->total = total;
}

void Jobs::Entry::note_problem(std::string problem) {
  const std::lock_guard lock(jobs_.mutex_);
  job_->problem = std::move(problem);
}

std::vector<JobState> Jobs::list() const {
  const std::lock_guard lock(mutex_);
  return {jobs_.begin(), jobs_.end()};
}

bool Jobs::cancel(uint64_t id) const {
  const std::lock_guard lock(mutex_);
  const auto job = std::ranges::find(jobs_, id, &JobState::id);
  if (job == jobs_.end() || !job->cancel) return false;
  job->cancel();
  return true;
}

void Jobs::close() {
  const std::lock_guard lock(mutex_);
  for (const JobState& job : jobs_) {
    if (job.kind != JobState::kRestore)
      fail(EBUSY, "{} is in use by {}; wait for that, or {}", job.image_name, describe(job),
           Remedy::kDisconnect);
  }
  is_closed_ = true;
}

void Jobs::reopen() {
  const std::lock_guard lock(mutex_);
  is_closed_ = false;
}

std::string describe(const JobState& job) {
  const std::string process = job.process != 0 ? fmt::format(" with pid {}", job.process) : "";
  return fmt::format("{}{} (ID {}.{})", job.command, process, getpid(), job.id);
}

}  // namespace diskport
