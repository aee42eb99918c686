#include "formats/qcow2/edit/snapshot_filling.h"

#include "formats/qcow2/edit/rewrite.h"
#include "formats/qcow2/edit/snapshots.h"
#include "formats/qcow2/entries.h"

namespace diskport::qcow2 {
namespace {

using Runs = SnapshotFilling::Runs;

// Returns the first run that ends after `offset`.
Runs::const_iterator run_from(const Runs& runs, GuestOffset offset) {
  const auto after = runs.upper_bound(offset);
  if (after == runs.begin()) return after;
  const auto before = std::prev(after);
  return before->first + before->second.length > offset ? before : after;
}

bool has_run_in(const Runs& runs, GuestOffset begin, GuestOffset end) {
  const auto run = run_from(runs, begin);
  return run != runs.end() && run->first < end;
}

class TableFiller {
 public:
  TableFiller(Rewrite& rewrite, const Runs& shared)
      : rewrite_(rewrite), header_(rewrite.header()), codec_(header_), shared_(shared) {}

  // Stores a filled copy of the L1 table of a disk of `size` bytes.
  Task<HostRange> fill(HostRange l1_table, uint64_t size, const Runs& own) {
    const uint64_t span = header_.l2_span();
    std::vector<Be64> l1(std::max(l1_table.length / sizeof(Be64), divide_up(size, span)));
    co_await rewrite_.file().read(l1_table.offset,
                                  writable_bytes_of_array(l1).first(l1_table.length));
    for (GuestOffset begin; begin.value() < size; begin += span) {
      const GuestOffset end = std::min(begin + span, GuestOffset(size));
      Be64& entry = l1[begin.value() / span];
      const HostOffset old = L1Entry{entry}.table();
      if (has_run_in(own, begin, end)) {
        const HostOffset table = co_await fill_l2(old, begin, end, own);
        entry = table.value();
      } else if (has_run_in(shared_, begin, end)) {
        const auto [known, is_new] = filled_.try_emplace({old, end});
        if (is_new) known->second = co_await fill_l2(old, begin, end, own);
        entry = known->second.value();
      }
    }
    const HostOffset stored = co_await rewrite_.store(bytes_of_array(l1));
    co_return HostRange{stored, l1.size() * sizeof(Be64)};
  }

 private:
  Task<HostOffset> fill_l2(HostOffset old, GuestOffset begin, GuestOffset end, const Runs& own) {
    std::vector<Be64> l2(header_.cluster_size() / sizeof(Be64));
    if (old.value() != 0) co_await rewrite_.file().read(old, writable_bytes_of_array(l2));
    const bool has_shared = apply(shared_, begin, end, false, l2);
    const bool has_own = apply(own, begin, end, true, l2);
    if (!has_shared && !has_own) co_return old;
    co_return co_await rewrite_.store(bytes_of_array(l2));
  }

  // Returns whether it has changed an entry.
  bool apply(const Runs& runs, GuestOffset begin, GuestOffset end, bool replaces,
             std::span<Be64> l2) const {
    const uint64_t cluster_size = header_.cluster_size();
    const size_t stride = codec_.words_per_entry();
    bool changed = false;
    for (auto run = run_from(runs, begin); run != runs.end() && run->first < end; ++run) {
      const GuestOffset stop = std::min(end, run->first + run->second.length);
      for (GuestOffset offset = std::max(begin, run->first); offset < stop;
           offset += cluster_size) {
        const auto entry = l2.subspan((offset - begin) / cluster_size * stride, stride);
        const Cluster before = codec_.decode({entry[0], stride == 2 ? entry[1].value() : 0});
        if (!replaces && (before.data | before.zeros) != 0) continue;
        const L2Words words = codec_.encode(cluster_in(run->second, offset - run->first));
        entry[0] = words.descriptor;
        if (stride == 2) entry[1] = words.bitmap;
        changed = true;
      }
    }
    return changed;
  }

  Cluster cluster_in(const SnapshotFilling::Run& run, uint64_t skip) const {
    if (run.host.value() == 0) return {.storage = {}, .zeros = codec_.all_subclusters()};
    return {.storage = {run.host + skip, header_.cluster_size()}, .data = codec_.all_subclusters()};
  }

  Rewrite& rewrite_;
  const Header& header_;
  const L2Codec codec_;
  const Runs& shared_;
  // What has become of each old table, or of none, that maps the disk up to an offset.
  std::map<std::pair<HostOffset, GuestOffset>, HostOffset> filled_;
};

void keep_runs(Rewrite& rewrite, const Runs& runs) {
  for (const auto& [offset, run] : runs) {
    if (run.host.value() != 0) rewrite.keep({run.host, run.length});
  }
}

}  // namespace

Task<> fill_snapshots(File& file, const SnapshotFilling& filling) {
  Rewrite rewrite = co_await Rewrite::begin(file);
  Header& header = rewrite.header();
  keep_runs(rewrite, filling.shared);
  for (const auto& own : filling.own) keep_runs(rewrite, own.second);

  const Runs none;
  TableFiller filler(rewrite, filling.shared);
  SnapshotTable table = co_await read_snapshot_table(file, header);
  for (Snapshot& snapshot : table.snapshots) {
    if (snapshot.is_half_deleted(header)) continue;
    const auto found = filling.own.find(snapshot.id);
    const Runs& own = found != filling.own.end() ? found->second : none;
    const HostRange l1 = co_await filler.fill(snapshot.l1_table(), snapshot.disk_size(header), own);
    snapshot.l1_offset = l1.offset.value();
    snapshot.l1_entries = static_cast<uint32_t>(l1.length / sizeof(Be64));
  }
  const HostRange active = co_await filler.fill(header.l1_table(), header.disk_size(), none);
  header.l1_offset = active.offset.value();
  co_await store_snapshots(rewrite, table);
  co_await rewrite.commit();
}

}  // namespace diskport::qcow2
