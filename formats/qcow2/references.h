#pragma once

#include <map>

#include "formats/driver/check_result.h"
#include "formats/driver/cluster_tally.h"
#include "formats/qcow2/entries.h"

namespace diskport::qcow2 {

// Counts the references to each cluster by walking the image from a header, which need not be the
// one in the file. What cannot be a reference becomes a finding and is not followed.
class References {
 public:
  // An L2 table and the L1 entries that point to it.
  struct L2Use {
    uint64_t times = 0;
    bool is_active = false;
    GuestOffset first;  // what it maps
  };

  // Wrong entries whose meaning is beyond doubt, such as those with a reserved bit set. They are
  // result too, and are counted as what they mean.
  struct Repairs {
    uint64_t possible = 0;
    // Some of them point to nothing. If clusters have leaked, they may have pointed to those.
    bool may_hide_a_loss = false;
  };
  enum class Mode : uint8_t { kCount, kRepairEntries };

  References(File& file, const Header& header, Mode mode = Mode::kCount);

  // The header and all tables but those of the refcounts. Call this first.
  Task<> add_metadata(std::optional<size_t> ignored_snapshot = std::nullopt);
  // Counts some of a snapshot's L1 entries once more, and takes all L2 tables for active ones.
  Task<> add_future_active_entries(HostRange l1_entries);
  // What the L2 tables point to.
  Task<> add_data();
  // Returns the refcount table, without the entries that cannot be right.
  Task<std::vector<Be64>> add_refcount_structures();

  ClusterTally& tally() { return tally_; }
  CheckResult& result() { return result_; }
  const Repairs& repairs() const { return repairs_; }
  const std::vector<HostRange>& metadata() const { return metadata_; }
  const std::map<HostOffset, L2Use>& l2_tables() const { return l2_tables_; }

 private:
  bool claim(HostRange range, std::string_view what);
  Task<> add_l1_table(HostRange table, bool is_active);
  Task<> add_bitmaps();
  bool add_l1_entry(Be64& word, GuestOffset first, bool is_active);
  std::string_view fault_in(L2Words words, GuestOffset offset) const;
  bool repair(L2Words& words, GuestOffset offset);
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

}  // namespace diskport::qcow2
