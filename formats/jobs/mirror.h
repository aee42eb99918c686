#pragma once

#include "formats/jobs/backfill.h"
#include "formats/jobs/job.h"

namespace diskport {

// Makes a disk equal to another that goes on changing, and then keeps it so.
//
// A first pass copies everything, and each further one what has changed during the last. Once that
// is little, or stops shrinking, each change is also copied before it is answered. So the last pass
// ends however fast the changes come. A failure of the target fails no change.
class Mirror final : public ChangeFollower {
 public:
  // The target is at least as large. `path` is that of its file, or empty if it is a device.
  Mirror(Job& job, std::shared_ptr<Disk> source, std::shared_ptr<Disk> target, std::string path);

  // REQUIRES: this has been the source's follower since before the call.
  Task<> catch_up();
  // Fails if the target has missed a change since catch_up().
  void require_equal() const;

  Task<> follow(GuestOffset offset, uint64_t length) override;

 private:
  std::shared_ptr<DirtyBitmap> no_changes() const;
  uint64_t dirty_bytes(const DirtyBitmap& units) const;
  Task<> zero_all_but(const DirtyBitmap& units);
  Task<> copy_pass(const DirtyBitmap& units);
  Task<std::optional<Batch>> next_in(const DirtyBitmap& units, GuestOffset& position);
  Task<> copy_batch(const Batch& batch);
  Task<> copy(GuestOffset offset, uint64_t length);
  Task<> copy_data(GuestOffset offset, uint64_t length);
  Task<> zero(GuestOffset offset, uint64_t length);

  Job& job_;
  const std::shared_ptr<Disk> source_;
  const std::shared_ptr<Disk> target_;
  const std::string path_;
  RangeLock copying_;  // A range is read and written under this, so that the later copy wins.
  uint64_t done_ = 0;
  uint64_t total_ = 0;

  mutable std::mutex mutex_;              // Guards the fields below.
  std::shared_ptr<DirtyBitmap> changes_;  // Null once each change is copied at once.
  std::exception_ptr failure_;
};

}  // namespace diskport
