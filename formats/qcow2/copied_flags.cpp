#include "formats/qcow2/copied_flags.h"

#include "formats/driver/table_scan.h"

namespace diskport::qcow2 {
namespace {

// Returns whether it changed the entry.
bool visit_if_wrong(Be64& entry, HostOffset target, bool should_be_set,
                    const WrongFlagVisitor& visit) {
  if (((entry & kCopied) != 0) == should_be_set || !visit(target, should_be_set)) return false;
  entry ^= kCopied;
  return true;
}

}  // namespace

Task<> visit_wrong_l1_flags(File& file, const Header& header, const References& references,
                            const ClusterTally& refcounts, const WrongFlagVisitor& visit) {
  const TableVisitor visit_l1 = [&](uint64_t /*position*/, Bytes chunk) {
    bool changed = false;
    for (Be64& word : writable_array_in<Be64>(chunk)) {
      const HostOffset table = L1Entry{word}.table();
      if (!references.l2_tables().contains(table)) continue;
      changed |= visit_if_wrong(word, table, refcounts.count_at(table) == 1, visit);
    }
    return changed;
  };
  co_await scan_table(file, header.l1_table(), visit_l1);
}

Task<> visit_wrong_copied_flags(File& file, const Header& header, const References& references,
                                const ClusterTally& refcounts, const WrongFlagVisitor& visit) {
  co_await visit_wrong_l1_flags(file, header, references, refcounts, visit);
  const L2Codec codec(header);
  const TableVisitor visit_l2 = [&](uint64_t /*position*/, Bytes chunk) {
    bool changed = false;
    const auto words = writable_array_in<Be64>(chunk);
    for (size_t index = 0; index < words.size(); index += codec.words_per_entry()) {
      const Cluster cluster = codec.decode({words[index], 0});
      if (!cluster.has_storage()) continue;
      const bool is_alone = header.has_incompatible(kExternalDataFile) ||
                            refcounts.count_at(cluster.storage.offset) == 1;
      changed |= visit_if_wrong(words[index], cluster.storage.offset,
                                is_alone && !cluster.is_compressed, visit);
    }
    return changed;
  };
  for (const auto& table : references.l2_tables()) {
    const HostRange range{table.first, header.cluster_size()};
    if (table.second.is_active) co_await scan_table(file, range, visit_l2);
  }
}

}  // namespace diskport::qcow2
