#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <memory>
#include <mutex>
#include <vector>

#include "formats/block/block_status.h"
#include "formats/block/dirty_bitmap.h"
#include "io/async/range_lock.h"
#include "io/base/error.h"

namespace diskport {

class Disk;

// What a disk knows of its views, which use disks themselves.
class Preserver {
 public:
  virtual ~Preserver() = default;

  // Saves what a change of the range would destroy. It never fails.
  virtual Task<> preserve(GuestOffset offset, uint64_t length) = 0;
  virtual bool has_saved_data() const = 0;
  // Frees what has been saved, and makes all later reads fail with `cause`.
  virtual Task<> abandon(Error cause) = 0;
};

// Shows a disk as it was at one moment, while it goes on changing. Before a unit of the disk first
// changes, its content is saved in a store. If that fails, the view fails and the change goes on.
//
// A change waits only for the reads of the same unit from the disk, and never for whoever gets
// their result. Thread-safe.
class FrozenView final : public Preserver {
 public:
  static constexpr uint64_t kUnit = 64 * kKiB;

  // The view shows the units that are dirty in `wanted`, which must not change any more. `store` is
  // a writable disk of zeros, at least as large as `source`.
  // REQUIRES: no change of `source` is in flight, and preserve() comes before each later one.
  FrozenView(std::shared_ptr<Disk> source, std::shared_ptr<Disk> store,
             std::shared_ptr<const DirtyBitmap> wanted);

  uint64_t size() const { return size_; }
  const DirtyBitmap& wanted() const { return *wanted_; }

  // These two fail for a range that the view does not show.
  Task<> read(GuestOffset offset, Bytes into);
  // Like Disk::status(), but only `is_zero` has a meaning.
  Task<std::vector<BlockStatus>> status(GuestOffset offset, uint64_t length, size_t max_entries);
  // Says that nothing before `offset` will be read again, so that it need not be saved.
  // REQUIRES: no other call of this is in progress.
  Task<> release_before(GuestOffset offset);

  Task<> preserve(GuestOffset offset, uint64_t length) override;
  bool has_saved_data() const override { return has_saved_data_; }
  Task<> abandon(Error cause) override;

 private:
  DirtyBitmap::Extent unsaved_at(GuestOffset offset, GuestOffset end) const;
  Task<> save(GuestOffset offset, GuestOffset end);
  Task<> copy_to_store(GuestOffset offset, uint64_t length, Bytes buffer);
  void note_failure(const Error& cause);
  void require_shown(GuestOffset offset, uint64_t length) const;
  void require_not_failed() const;

  const std::shared_ptr<Disk> source_;
  const uint64_t size_;
  const std::shared_ptr<const DirtyBitmap> wanted_;
  DirtyBitmap saved_;
  std::atomic<uint64_t> wanted_from_ = 0;
  std::atomic<bool> has_saved_data_ = false;

  // Units are held shared to read them and exclusively to save them. Dropping the store takes all.
  RangeLock units_;
  std::shared_ptr<Disk> store_;

  mutable std::mutex failure_mutex_;  // Guards failure_.
  std::exception_ptr failure_;
  std::atomic<bool> has_failed_ = false;
};

// The views of one disk or file.
class FrozenViews {
 public:
  // REQUIRES: no other call is in progress.
  void add(const std::shared_ptr<Preserver>& view);
  bool any() const { return !std::ranges::all_of(views_, &std::weak_ptr<Preserver>::expired); }
  Task<> preserve(GuestOffset offset, uint64_t length) const;
  // Abandons the views that take up space, and returns whether there were any.
  Task<bool> make_room() const;

 private:
  std::vector<std::weak_ptr<Preserver>> views_;
};

}  // namespace diskport
