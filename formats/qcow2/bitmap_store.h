#pragma once

#include "formats/qcow2/bitmap_directory.h"
#include "formats/qcow2/refcounts.h"

namespace diskport::qcow2 {

// The persistent bitmaps of an open image. Those that record are in memory and flagged in_use in
// the file until store(), so a crash leaves them marked as inconsistent.
class BitmapStore {
 public:
  explicit BitmapStore(Tables& tables) : tables_(tables) {}

  // Loads the bitmaps that are `wanted`, and for a writer those that record. Returns the former.
  Task<Bitmaps> load(const std::vector<std::string>& wanted, bool for_writing);

  Task<> begin_tracking();
  // Thread-safe.
  void record(GuestOffset offset, uint64_t length);
  // No change follows.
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
