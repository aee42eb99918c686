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
  // The entries of a run have the same flag, and point to adjacent clusters from `storage` on.
  const auto visit_run = [&](std::span<Be64> run, HostOffset storage) {
    bool changed = false;
    const uint64_t first = storage.value() / header.cluster_size();
    const uint64_t end = first + (run.size() / codec.words_per_entry());
    const bool is_set = (run[0] & kCopied) != 0;
    for (uint64_t cluster = first, stop = 0; cluster < end; cluster = stop) {
      stop = refcounts.end_of_run(cluster, end);
      const bool is_alone =
          header.has_incompatible(kExternalDataFile) || refcounts.count(cluster) == 1;
      for (uint64_t index = cluster - first; is_set != is_alone && index < stop - first; ++index) {
        changed |= visit_if_wrong(run[index * codec.words_per_entry()],
                                  storage + (index * header.cluster_size()), is_alone, visit);
      }
    }
    return changed;
  };
  const TableVisitor visit_l2 = [&](uint64_t /*position*/, Bytes chunk) {
    bool changed = false;
    const size_t stride = codec.words_per_entry();
    for (auto words = writable_array_in<Be64>(chunk); !words.empty();) {
      const Cluster cluster = codec.decode({words[0], 0});
      const bool is_plain = cluster.has_storage() && !cluster.is_compressed;
      const auto run = words.first(is_plain ? references.length_of_run(words) * stride : stride);
      if (is_plain) prefetch_count(refcounts, words);
      if (is_plain) changed |= visit_run(run, cluster.storage.offset);
      if (cluster.is_compressed)
        changed |= visit_if_wrong(words[0], cluster.storage.offset, false, visit);
      words = words.subspan(run.size());
    }
    return changed;
  };
  for (const auto& table : references.l2_tables()) {
    const HostRange range{table.first, header.cluster_size()};
    if (table.second.is_active) co_await scan_table(file, range, visit_l2);
  }
}

}  // namespace diskport::qcow2
