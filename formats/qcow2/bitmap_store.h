#pragma once

#include "formats/qcow2/bitmap_directory.h"
#include "formats/qcow2/refcounts.h"

namespace diskport::qcow2 {

// The persistent bitmaps of an open image. While it is being written to, the enabled ones are
// tracked in memory and flagged in_use in the file, so a crash leaves them marked as inconsistent.
class BitmapStore {
 public:
  explicit BitmapStore(Tables& tables) : tables_(tables) {}

  // Loads and returns the `wanted` bitmaps that exist, with null for any that is inconsistent. With
  // `for_writing`, it also loads those that have to be tracked.
  Task<Bitmaps> load(const std::vector<std::string>& wanted, bool for_writing);

  // Durably flags the tracked bitmaps as in_use.
  // REQUIRES: load() has been called, and the disk has not been changed since.
  Task<> begin_tracking();
  // Marks a range as dirty in each tracked bitmap. Thread-safe.
  void record(GuestOffset offset, uint64_t length);
  // Writes the tracked bitmaps to the file and clears their in_use flags.
  // REQUIRES: the disk is not changed during or after this call.
  Task<> store(Refcounts& refcounts);

 private:
  struct Tracker {
    size_t index = 0;  // in the directory
    std::vector<Be64> table;
    std::shared_ptr<DirtyBitmap> bits;
  };

  Task<Tracker> load_one(size_t index);
  Task<> store_cluster(Be64& entry, ConstBytes bits, Refcounts& refcounts);
  Task<> store_bits(Tracker& tracker, Refcounts& refcounts, std::vector<HostRange>& dropped);
  Task<> write_tables();
  Task<> set_in_use(bool in_use);

  Tables& tables_;
  BitmapDirectory directory_;
  std::vector<Tracker> trackers_;
  uint64_t loaded_bytes_ = 0;
  bool is_tracking_ = false;
};

}  // namespace diskport::qcow2
