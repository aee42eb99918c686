#include "formats/qed/check.h"

#include "formats/driver/cluster_tally.h"
#include "formats/driver/table_scan.h"

namespace diskport::qed {
namespace {

class TableChecker {
 public:
  TableChecker(File& file, const Header& header)
      : file_(file), header_(header), tally_(file.name(), header.cluster_size) {}

  Task<TableCheck> run() {
    tally_.add(header_.own_clusters());
    tally_.add(header_.l1_table());
    std::vector<HostRange> tables;
    co_await claim_targets(header_.l1_table(), &tables);
    // All tables are counted before any data, so that data which overlaps a table is recognised.
    table_tally_ = tally_;
    for (const HostRange table : tables) co_await claim_targets(table, nullptr);

    const uint64_t clusters =
        file_.is_resizable() ? file_.size() / header_.cluster_size : tally_.end();
    result_.leaks = clusters - tally_.clusters_used();
    tables.push_back(header_.own_clusters());
    tables.push_back(header_.l1_table());
    co_return TableCheck{std::move(bad_entries_), has_overlapping_table_, std::move(result_),
                         std::move(tables), HostOffset(tally_.end() * header_.cluster_size)};
  }

 private:
  // Claims what each entry of a table points to. `l2_tables` is null for an L2 table. For the L1
  // table, it receives the valid L2 tables.
  Task<> claim_targets(HostRange table, std::vector<HostRange>* l2_tables) {
    const bool is_l1 = l2_tables != nullptr;
    const TableVisitor visit = [&](uint64_t position, Bytes chunk) {
      for (auto entries = array_in<Le64>(chunk); !entries.empty(); entries = entries.subspan(1)) {
        if (entries.size() > ClusterTally::kPrefetchDistance)
          tally_.prefetch(HostOffset(entries[ClusterTally::kPrefetchDistance]));
        const uint64_t entry = entries[0];
        const HostRange target{HostOffset(entry),
                               is_l1 ? header_.table_bytes() : header_.cluster_size.value()};
        const bool is_offset = entry != kUnallocated && (is_l1 || entry != kZeroCluster);
        if (is_offset && claim(table.offset + position, target, is_l1) && is_l1)
          l2_tables->push_back(target);
        position += sizeof(Le64);
      }
      return false;
    };
    co_await scan_table(file_, table, visit);
  }

  // Counts the target of the entry at `position` as used. If it is invalid or already in use, this
  // records a corruption instead and returns false.
  bool claim(HostOffset position, HostRange target, bool is_in_l1) {
    const bool is_valid =
        header_.is_valid_target(target.offset.value(), target.length, file_.size());
    if (is_valid && !tally_.any_used(target)) {
      tally_.add(target);
      return true;
    }
    has_overlapping_table_ |= is_valid && (is_in_l1 || table_tally_.any_used(target));
    result_.corruption("the {} at offset {} is {}", is_in_l1 ? "L2 table" : "data cluster",
                       target.offset,
                       is_valid ? "referred to twice" : "misaligned or out of range");
    if (bad_entries_.size() < TableCheck::kMaxBadEntries)
      bad_entries_.push_back({position, target, is_valid});
    return false;
  }

  File& file_;
  const Header& header_;
  ClusterTally tally_;
  ClusterTally table_tally_ = tally_;  // only the header and the tables
  bool has_overlapping_table_ = false;
  CheckResult result_;
  std::vector<TableCheck::BadEntry> bad_entries_;
};

}  // namespace

Task<TableCheck> check_tables(File& file, const Header& header) {
  TableChecker checker(file, header);
  co_return co_await checker.run();
}

}  // namespace diskport::qed
