#pragma once

#include <map>

#include "formats/driver/check_result.h"
#include "formats/driver/cluster_tally.h"
#include "formats/qcow2/entries.h"

namespace diskport::qcow2 {

// Counts the references to each cluster by walking the image from a header, which need not be the
// one in the file. An invalid reference is recorded in result() as a corruption, and is not
// followed.
class References {
 public:
  // How an L2 table is used.
  struct L2Use {
    uint64_t times = 0;      // how many L1 entries point to it
    bool is_active = false;  // whether one of them is in the active L1 table
    GuestOffset first;       // the first guest offset that it maps
  };

  // Describes the invalid entries whose meaning is beyond doubt, such as those with a reserved bit
  // set. Each is recorded as a corruption, and its references are counted as if it had been
  // repaired.
  struct Repairs {
    uint64_t possible = 0;
    // Whether one of them points to nothing. If clusters have leaked, it may have pointed to those.
    bool may_hide_a_loss = false;
  };
  // kRepairEntries also writes the repaired entries to the file, without a sync.
  enum class Mode : uint8_t { kCount, kRepairEntries };

  References(File& file, const Header& header, Mode mode = Mode::kCount);

  // Counts the header and all other metadata except the refcount table and its blocks. The L1 table
  // of the snapshot with index `ignored_snapshot` is left out.
  // REQUIRES: this is called once, before the other add_ functions.
  Task<> add_metadata(std::optional<size_t> ignored_snapshot = std::nullopt);
  // Counts some of a snapshot's L1 entries a second time, as if they had been copied into the
  // active table. All L2 tables are treated as active from then on.
  // REQUIRES: add_data() has not been called.
  Task<> add_future_active_entries(HostRange l1_entries);
  // Counts the clusters that the L2 tables point to.
  Task<> add_data();
  // Counts the refcount table and its blocks. Returns the table, with each invalid entry set to 0.
  Task<std::vector<Be64>> add_refcount_structures();

  ClusterTally& tally() { return tally_; }
  CheckResult& result() { return result_; }
  const Repairs& repairs() const { return repairs_; }
  const std::vector<HostRange>& metadata() const { return metadata_; }
  const std::map<HostOffset, L2Use>& l2_tables() const { return l2_tables_; }

  // Returns how many L2 entries differ from the first only in that each points one cluster further.
  size_t length_of_run(std::span<const Be64> stored) const;

 private:
  bool claim(HostRange range, std::string_view what);
  Task<> add_l1_table(HostRange table, bool is_active);
  Task<> add_bitmaps();
  bool add_l1_entry(Be64& word, GuestOffset first, bool is_active);
  std::string_view fault_in(L2Words words, GuestOffset offset) const;
  bool repair(L2Words& words, GuestOffset offset);
  bool add_entries(std::span<Be64> stored, GuestOffset first, uint64_t times);
  bool add_run(L2Words first, size_t clusters, GuestOffset offset, uint64_t times);
  bool add_cluster(L2Words& words, GuestOffset offset, uint64_t times);

  File& file_;
  const Header& header_;
  const L2Codec codec_;
  const bool writes_repairs_;
  Repairs repairs_;
  ClusterTally tally_;
  ClusterTally metadata_tally_;
  CheckResult result_;
  std::vector<HostRange> metadata_;
  std::map<HostOffset, L2Use> l2_tables_;
};

// Prefetches the count of the cluster that an entry some way into `stored` points to.
inline void prefetch_count(const ClusterTally& tally, std::span<const Be64> stored) {
  if (stored.size() > ClusterTally::kPrefetchDistance)
    tally.prefetch(HostOffset(stored[ClusterTally::kPrefetchDistance] & kOffsetMask));
}

}  // namespace diskport::qcow2
