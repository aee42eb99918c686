#pragma once

#include "formats/qcow2/bitmap_directory.h"
#include "formats/qcow2/refcounts.h"

namespace diskport::qcow2 {

// The persistent bitmaps of an open image. While it is being written to, the enabled ones are
// tracked in memory and in the journal, and are flagged in_use in the file. So a power loss leaves
// them marked as inconsistent.
//
// An image whose changes must outlive the process may have no journal. There each new bit is stored
// before the change that it stands for is made, and the bitmaps need no flag.
class BitmapStore {
 public:
  explicit BitmapStore(Tables& tables) : tables_(tables) {}

  // Loads the bitmaps of the selection into `opened`. With `for_writing`, it also loads those that
  // have to be tracked.
  Task<> load(const OpenSelection& selection, bool for_writing, OpenedParts& opened);

  // REQUIRES: load() has been called, and the disk has not been changed since.
  Task<> begin_tracking();
  // Tracks the bitmaps that a writer has left in use, with the bits from its journal. This takes
  // the place of load() and begin_tracking(), and only close() may follow.
  Task<> resume(const std::map<uint32_t, JournalContents::BitmapChunks>& journaled);
  // Marks a range as dirty in each tracked bitmap. Thread-safe.
  void record(GuestOffset offset, uint64_t length);
  // Does the same where it outlives the process, and if it can, nowhere else.
  void record_trial(GuestOffset offset, uint64_t length);
  // Whether store() has to come before the changes that have been recorded. Thread-safe.
  bool has_bits_at_risk() const;
  // Makes the bits that have been set so far durable.
  // REQUIRES: no other call of this or of Refcounts::write_back() is in progress.
  Task<> store(Refcounts& refcounts);
  // Stores the tracked bitmaps and clears their in_use flags.
  // REQUIRES: the disk is not changed during or after this call.
  Task<> close(Refcounts& refcounts);

 private:
  struct Tracker {
    size_t index = 0;  // in the directory
    std::vector<Be64> table;
    std::shared_ptr<DirtyBitmap> bits;
    std::shared_ptr<DirtyBitmap> trials;  // What this marks goes only to the journal.
    uint64_t stored_version = 0;
    bool has_warned = false;
  };

  Task<Tracker> load_table(size_t index);
  Task<> load_cluster(const Tracker& tracker, uint64_t number);
  Task<> store_cluster(Be64& entry, ConstBytes bits, Refcounts& refcounts);
  Task<> store_bits(Tracker& tracker, Refcounts& refcounts);
  Task<> write_tables();
  Task<> set_in_use(bool in_use);

  Tables& tables_;
  BitmapDirectory directory_;
  std::vector<Tracker> trackers_;
  uint64_t loaded_bytes_ = 0;
  bool is_flagged_ = false;
  bool writes_through_ = false;
  bool has_changed_tables_ = false;
  std::vector<HostRange> dropped_;  // Clusters of bits that only the tables in the file point to.
  std::atomic<uint64_t> stored_versions_ = 0;  // The sum of each tracker's stored_version.
};

}  // namespace diskport::qcow2
