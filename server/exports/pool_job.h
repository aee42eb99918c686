#pragma once

#include "formats/image/top_file.h"
#include "formats/jobs/job.h"
#include "io/local/reserve_keeper.h"
#include "server/exports/image_pool.h"

namespace diskport {

// A job on an image of the pool, which stays open meanwhile.
class PoolJob final : public Job {
 public:
  // `progress` fails if the job is to stop.
  PoolJob(ImagePool& pool, const ImagePool::Custody& custody, uint64_t rate, JobProgress progress)
      : Job(rate),
        pool_(pool),
        lease_(custody.lease()),
        file_(lease_->top->location->id()),
        progress_(std::move(progress)) {}

  const OpenedImage& image() const { return *lease_; }

  void report(uint64_t done, uint64_t total) override {
    if (Scheduler::is_stopping()) fail(ECANCELED, "its server is stopping");
    progress_(done, total);
  }

  void require_room(const std::string& path, uint64_t bytes) override {
    require_spare_room(path, bytes);
  }

  Task<> change_image(std::function<Task<>(OpenedImage&)> change) override {
    ImagePool::Custody custody = co_await pool_.take_custody(file_);
    co_await custody.change(std::move(change));
  }

 private:
  ImagePool& pool_;
  const ImagePool::Lease lease_;
  const FileId file_;
  const JobProgress progress_;
};

}  // namespace diskport
