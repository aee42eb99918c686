#include "formats/qed/audit.h"

#include "formats/tables/cluster_tally.h"
#include "formats/tables/table_scan.h"

namespace diskport::qed {
namespace {

class Auditor {
 public:
  Auditor(File& file, const Header& header)
      : file_(file), header_(header), tally_(file.name(), header.cluster_size) {}

  Task<Audit> run() {
    tally_.add(header_.own_clusters());
    tally_.add(header_.l1_table());
    std::vector<HostRange> tables;
    const TableVisitor visit_l1 = [&](uint64_t /*position*/, Bytes part) {
      for (const uint64_t entry : array_in<Le64>(part)) {
        const HostRange table{HostOffset(entry), header_.table_bytes()};
        if (entry != kUnallocated && claim(table, "L2 table")) tables.push_back(table);
      }
      return false;
    };
    co_await scan_table(file_, header_.l1_table(), visit_l1);

    const TableVisitor visit_l2 = [&](uint64_t /*position*/, Bytes part) {
      for (const uint64_t entry : array_in<Le64>(part)) {
        if (entry > kZeroCluster) claim({HostOffset(entry), header_.cluster_size}, "data cluster");
      }
      return false;
    };
    for (const HostRange table : tables) co_await scan_table(file_, table, visit_l2);

    const uint64_t clusters =
        file_.is_resizable() ? file_.size() / header_.cluster_size : tally_.end();
    findings_.leaks = clusters - tally_.clusters_used();
    tables.push_back(header_.own_clusters());
    tables.push_back(header_.l1_table());
    co_return Audit{std::move(findings_), std::move(tables),
                    HostOffset(tally_.end() * header_.cluster_size)};
  }

 private:
  bool claim(HostRange range, std::string_view what) {
    if (!header_.is_valid_target(range.offset.value(), range.length, file_.size())) {
      findings_.corruption("the {} at offset {} is misaligned or out of range", what, range.offset);
      return false;
    }
    if (tally_.any_used(range)) {
      findings_.corruption("the {} at offset {} is referred to twice", what, range.offset);
      return false;
    }
    tally_.add(range);
    return true;
  }

  File& file_;
  const Header& header_;
  ClusterTally tally_;
  Findings findings_;
};

}  // namespace

Task<Audit> audit(File& file, const Header& header) {
  Auditor auditor(file, header);
  co_return co_await auditor.run();
}

}  // namespace diskport::qed
