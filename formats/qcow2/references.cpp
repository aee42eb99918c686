#include "formats/qcow2/references.h"

#include "formats/driver/table_scan.h"
#include "formats/qcow2/bitmap_directory.h"
#include "formats/qcow2/snapshot_table.h"

namespace diskport::qcow2 {

References::References(File& file, const Header& header, Mode mode)
    : file_(file),
      header_(header),
      codec_(header),
      writes_repairs_(mode == Mode::kRepairEntries),
      tally_(file.name(), header.cluster_size()),
      metadata_tally_(file.name(), header.cluster_size()) {}

// Counts a structure that may share its clusters with nothing else. If it is misplaced or overlaps
// another, this records a corruption and returns false.
bool References::claim(HostRange range, std::string_view what) {
  if (range.length == 0) return true;
  if (!header_.is_valid_table(range, file_.size())) {
    result_.corruption("{} at offset {} is misaligned or out of range", what, range.offset);
    return false;
  }
  if (tally_.any_used(range)) {
    result_.corruption("{} at offset {} shares a cluster with something else", what, range.offset);
    return false;
  }
  tally_.add(range);
  metadata_tally_.add(range);
  metadata_.push_back(range.rounded_out(header_.cluster_size()));
  return true;
}

Task<> References::add_metadata(std::optional<size_t> ignored_snapshot) {
  const HostRange first_cluster{HostOffset(0), header_.cluster_size()};
  tally_.add(first_cluster);
  metadata_tally_.add(first_cluster);
  metadata_.push_back(first_cluster);
  claim(header_.luks_header(), "the LUKS header");

  // All L1 tables are claimed before any is walked. If an entry points to one of them, the
  // corruption is then reported for that entry and not for the table.
  SnapshotTable snapshots = co_await read_snapshot_table(file_, header_);
  if (ignored_snapshot) snapshots.snapshots[*ignored_snapshot].l1_entries = 0;
  const bool has_active_l1 = claim(header_.l1_table(), "the L1 table");
  claim(snapshots.place, "the snapshot table");
  std::vector<HostRange> snapshot_l1s;
  for (const Snapshot& snapshot : snapshots.snapshots) {
    if (snapshot.l1_table().length > kMaxL1Bytes) {
      result_.corruption("the L1 table of snapshot {} is larger than 32 MiB", snapshot.id);
    } else if (claim(snapshot.l1_table(), "a snapshot's L1 table")) {
      snapshot_l1s.push_back(snapshot.l1_table());
    }
  }
  co_await add_bitmaps();
  if (has_active_l1) co_await add_l1_table(header_.l1_table(), true);
  for (const HostRange table : snapshot_l1s) co_await add_l1_table(table, false);
}

// Counts the L2 table that the entry points to. Returns whether it has repaired `word`.
bool References::add_l1_entry(Be64& word, GuestOffset first, bool is_active) {
  const L1Entry entry{word};
  const bool is_repaired = entry.has_reserved_bits() || !entry.has_table();
  if (is_repaired) {
    result_.corruption("the L1 entry {:#x} has stray bits set", entry.word);
    word = entry.has_table() ? entry.word & (kCopied | kOffsetMask) : 0;
    ++repairs_.possible;
    repairs_.may_hide_a_loss |= !entry.has_table();
  }
  if (!entry.has_table()) return is_repaired;
  const HostRange l2{entry.table(), header_.cluster_size()};
  if (l2_tables_.contains(l2.offset)) {
    tally_.add(l2);
  } else if (!claim(l2, "an L2 table")) {
    return false;
  }
  L2Use& use = l2_tables_[l2.offset];
  if (is_active && use.is_active) {
    result_.corruption("two L1 entries point to the L2 table at offset {}", l2.offset);
  }
  use.first = first;
  ++use.times;
  use.is_active |= is_active;
  return is_repaired;
}

Task<> References::add_l1_table(HostRange table, bool is_active) {
  const TableVisitor visit = [&](uint64_t position, Bytes chunk) {
    bool changed = false;
    for (uint64_t index = position / sizeof(Be64); Be64 & word : writable_array_in<Be64>(chunk)) {
      if (word != 0)
        changed |= add_l1_entry(word, GuestOffset(index * header_.l2_span()), is_active);
      ++index;
    }
    return changed && writes_repairs_;
  };
  co_await scan_table(file_, table, visit);
}

Task<> References::add_future_active_entries(HostRange l1_entries) {
  co_await add_l1_table(l1_entries, false);
  for (auto& table : l2_tables_) table.second.is_active = true;
}

Task<> References::add_bitmaps() {
  const BitmapDirectory directory = co_await read_bitmap_directory(file_, header_);
  claim(directory.place, "the bitmap directory");
  const TableVisitor visit = [&](uint64_t /*position*/, Bytes chunk) {
    bool changed = false;
    for (Be64& word : writable_array_in<Be64>(chunk)) {
      // Only the first byte has to be in the file, which may end inside the cluster.
      if (word <= kAllDirty || claim({HostOffset(word), 1}, "a bitmap's data")) continue;
      word = kAllDirty;  // a backup then copies too much, and misses nothing
      ++repairs_.possible;
      changed = true;
    }
    return changed && writes_repairs_;
  };
  for (const Bitmap& bitmap : directory.bitmaps) {
    if (claim(bitmap.table(), "a bitmap table")) co_await scan_table(file_, bitmap.table(), visit);
  }
}

Task<> References::add_data() {
  for (const auto& table : l2_tables_) {
    const TableVisitor visit = [&](uint64_t position, Bytes chunk) {
      const GuestOffset first =
          table.second.first + (position / header_.l2_entry_size() * header_.cluster_size());
      return add_entries(writable_array_in<Be64>(chunk), first, table.second.times) &&
             writes_repairs_;
    };
    const HostRange range{table.first, header_.cluster_size()};
    co_await scan_table(file_, range, visit);
  }
}

// Returns whether it has repaired any of the L2 entries.
bool References::add_entries(std::span<Be64> stored, GuestOffset first, uint64_t times) {
  const size_t stride = codec_.words_per_entry();
  const auto words_at = [&](size_t index) {
    return L2Words{stored[index], stride == 2 ? stored[index + 1].value() : 0};
  };
  const auto offset_at = [&](size_t index) {
    return first + (index / stride * header_.cluster_size());
  };
  bool changed = false;
  for (size_t start = 0, end = 0; start < stored.size(); start = end) {
    end = start + stride;
    if (words_at(start).is_blank()) continue;
    prefetch_count(tally_, stored.subspan(start));
    const size_t clusters = length_of_run(stored.subspan(start));
    end = start + (clusters * stride);
    if (clusters > 1 && add_run(words_at(start), clusters, offset_at(start), times)) continue;
    for (size_t index = start; index < end; index += stride) {
      L2Words words = words_at(index);
      if (!add_cluster(words, offset_at(index), times)) continue;
      stored[index] = words.descriptor;
      if (stride == 2) stored[index + 1] = words.bitmap;
      changed = true;
    }
  }
  return changed;
}

size_t References::length_of_run(std::span<const Be64> stored) const {
  const size_t stride = codec_.words_per_entry();
  const uint64_t step = header_.cluster_size();
  size_t index = stride;
  for (uint64_t next = stored[0] + step; index < stored.size() && stored[index] == next &&
                                         (stride == 1 || stored[index + 1] == stored[1]);
       next += step)
    index += stride;
  return index / stride;
}

// Counts such a run at once. Returns false, and counts nothing, unless all of it is valid.
bool References::add_run(L2Words first, size_t clusters, GuestOffset offset, uint64_t times) {
  const Cluster cluster = codec_.decode(first);
  const HostRange run{cluster.storage.offset, clusters * header_.cluster_size()};
  if (cluster.is_compressed || !cluster.has_storage() ||
      codec_.fault_in(first, offset) != nullptr || run.end().value() > kMaxHostOffset)
    return false;
  if (header_.has_incompatible(kExternalDataFile)) return true;
  if (run.end().value() > file_.size() || metadata_tally_.any_used(run)) return false;
  tally_.add(run, times);
  return true;
}

// Returns what is wrong with the entry or with where it points, or an empty string if nothing is.
std::string_view References::fault_in(L2Words words, GuestOffset offset) const {
  if (const char* fault = codec_.fault_in(words, offset)) return fault;
  const Cluster cluster = codec_.decode(words);
  if (!cluster.has_storage() || header_.has_incompatible(kExternalDataFile)) return {};
  if (cluster.storage.offset.value() >= file_.size()) return "points past the file's end";
  return metadata_tally_.any_used(cluster.storage) ? "points to metadata" : "";
}

// Returns whether the entry could be made valid without changing what QEMU reads from it.
bool References::repair(L2Words& words, GuestOffset offset) {
  const L2Words plain = L2Codec::without_reserved_bits(words);
  const bool had_reserved_bits = plain.descriptor != words.descriptor;
  Cluster cluster = codec_.decode(plain);
  words = plain;
  if (cluster.data == 0 && !fault_in(plain, offset).empty()) {
    cluster.storage = {};  // nothing is read from it
    words = codec_.encode(cluster);
  }
  if (!fault_in(words, offset).empty()) return false;
  ++repairs_.possible;
  repairs_.may_hide_a_loss |= had_reserved_bits && !cluster.has_storage();
  return true;
}

// Counts the entry's storage `times` times. Returns whether it has repaired `words`.
bool References::add_cluster(L2Words& words, GuestOffset offset, uint64_t times) {
  const std::string_view fault = fault_in(words, offset);
  if (!fault.empty()) {
    result_.corruption("the L2 entry for disk offset {} {}", offset, fault);
    if (!repair(words, offset)) return false;
  }
  if (!header_.has_incompatible(kExternalDataFile)) tally_.add(codec_.decode(words).storage, times);
  return !fault.empty();
}

Task<std::vector<Be64>> References::add_refcount_structures() {
  std::vector<Be64> table;
  const HostRange place = header_.refcount_table();
  if (place.length == 0) result_.corruption("the image has no refcount table");
  if (place.length == 0 || !claim(place, "the refcount table")) co_return table;
  table.resize(place.length / sizeof(Be64));
  co_await file_.read(place.offset, writable_bytes_of_array(table));
  for (Be64& entry : table) {
    if (entry != 0 && !claim({HostOffset(entry), header_.cluster_size()}, "a refcount block")) {
      entry = 0;
    }
  }
  co_return table;
}

}  // namespace diskport::qcow2
