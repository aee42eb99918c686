#include "formats/qcow2/tables.h"

#include <boost/container/static_vector.hpp>

namespace diskport::qcow2 {

Tables::Tables(const ImageFiles& files, const OpenContext& context, Header read_header,
               std::shared_ptr<const DataCipher> data_cipher)
    : file(files.file),
      data_file(read_header.data_file_name()
                    ? files.named_files->open(*read_header.data_file_name())
                    : files.file),
      header(std::move(read_header)),
      cipher(std::move(data_cipher)),
      codec(header),
      cache(*file, context.cache, header.cluster_size(), std::endian::big, context.safekeeping),
      guard(file->name(), context.mode.reads_around_damage()),
      l2_span_bits_(std::countr_zero(header.l2_span())),
      may_omit_tail_(!cipher && data_file == file && files.scan.damage.empty()) {}

bool Tables::check_entry(L1Entry entry) {
  const HostRange table{entry.table(), header.cluster_size()};
  if (!entry.has_reserved_bits() && (entry.word == 0 || header.is_valid_table(table, file->size())))
    return true;
  guard.note_loss(
      fmt::format("the L1 entry {:#x} is malformed or points past the file's end", entry.word));
  return false;
}

bool Tables::check_entry(L2Words words, GuestOffset offset) {
  const char* fault = words.is_blank() ? nullptr : codec.fault_in(words, offset);
  if (fault != nullptr)
    guard.note_loss(fmt::format("the L2 entry for disk offset {} {}", offset, fault));
  return fault == nullptr;
}

L1Entry Tables::l1_entry(const TableCache::Slice& entries) {
  const L1Entry entry{entries.word(0)};
  if (!check_entry(entry)) guard.require_intact();
  return entry;
}

Cluster Tables::cluster(const L2Entries& entries, size_t index) {
  const L2Words words = entries.words(index);
  if (!check_entry(words, entries.first + (index * header.cluster_size()))) guard.require_intact();
  return codec.decode(words);
}

TableCache::Lookup Tables::l2_slice(L1Entry l1_entry, GuestOffset offset, TableCache::Use use) {
  const uint64_t index = offset.within(uint64_t{1} << l2_span_bits_) >> header.cluster_bits;
  return cache.at(l1_entry.table() + (index * header.l2_entry_size()), use);
}

void Tables::store_l1_entry(const TableCache::Slice& l1, GuestOffset offset, L1Entry entry) {
  cache.store(l1, {TablePlace::kL1, offset.value() >> l2_span_bits_}, {&entry.word, 1});
}

void Tables::store_l2_entries(const L2Entries& entries, std::span<const L2Words> replacements,
                              TableCache::Order order) {
  boost::container::static_vector<uint64_t, Journal::kBlockWords> words;
  for (const L2Words& entry : replacements) {
    words.push_back(entry.descriptor);
    if (entries.words_per_entry == 2) words.push_back(entry.bitmap);
  }
  const uint64_t first = (entries.first.value() >> header.cluster_bits) * entries.words_per_entry;
  cache.store(entries.slice, {TablePlace::kL2, first}, {words.data(), words.size()}, order);
}

// Returns the extent for up to `length` bytes of data, from `start` bytes into a cluster. The file
// may end inside its last cluster, whose missing tail then reads as zeros if may_omit_tail_ is set.
Extent Tables::data_extent(const Cluster& cluster, uint64_t start, uint64_t length) const {
  const HostOffset host = cluster.storage.offset + start;
  const HostOffset end(data_file->size());
  if (host >= end) {
    const bool is_tail = cluster.storage.offset < end && may_omit_tail_;
    return {.kind = is_tail ? Extent::kZero : Extent::kLost, .has_storage = true, .length = length};
  }
  Extent extent = Extent::data(*data_file, host, std::min(length, end - host));
  extent.cipher = cipher.get();
  extent.is_shared = !cluster.is_copied;
  return extent;
}

// Returns the extent that begins `start` bytes into a cluster, as far as it goes within that
// cluster.
Extent Tables::extent_at(const L2Entries& entries, size_t index, uint64_t start) {
  const L2Words words = entries.words(index);
  const uint64_t rest = header.cluster_size() - start;
  if (words.is_blank()) return Extent::of(Extent::kUnallocated, rest);
  if (!check_entry(words, entries.first + (index * header.cluster_size())))
    return Extent::of(Extent::kLost, rest);
  const Cluster found = codec.decode(words);
  if (found.is_compressed) {
    return {.kind = Extent::kEncoded, .length = rest, .token = words.descriptor};
  }
  const uint64_t unit = codec.subcluster_size();
  const uint64_t first = start >> std::countr_zero(unit);
  const auto length_of = [&](uint32_t subclusters) {
    const auto alike = static_cast<uint64_t>(std::countr_one(subclusters >> first));
    return alike == 0 ? 0 : std::min(rest, ((first + alike) * unit) - start);
  };
  if (const uint64_t length = length_of(found.data); length != 0) {
    return data_extent(found, start, length);
  }
  if (const uint64_t length = length_of(found.zeros); length != 0) {
    return {.kind = Extent::kZero, .has_storage = found.has_storage(), .length = length};
  }
  return Extent::of(Extent::kUnallocated, length_of(~(found.data | found.zeros)));
}

// Returns how many entries after `index` continue `extent`, judging by their stored words alone.
// This saves decoding each entry of a long extent.
// REQUIRES: `extent` ends at the end of the cluster of entry `index`.
uint64_t Tables::count_continuing_entries(const L2Entries& entries, size_t index,
                                          const Extent& extent) const {
  if (entries.words_per_entry != 1) return 0;
  uint64_t word = entries.slice.word(index);
  uint64_t most = entries.size() - index - 1;
  uint64_t step = 0;
  if (extent.kind == Extent::kData) {
    step = header.cluster_size();
    const uint64_t end = (extent.host + extent.length).value();
    most = std::min(most, (std::max(data_file->size(), end) - end) / step);
  } else if (extent.kind != Extent::kUnallocated) {
    return 0;
  }
  uint64_t count = 0;
  while (count < most && entries.slice.word(index + count + 1) == (word += step)) ++count;
  return count;
}

Task<Extent> Tables::map(HostOffset l1, GuestOffset offset, uint64_t length) {
  const TableCache::Slice l1_slice = co_await l1_entries(l1, offset);
  const L1Entry table{l1_slice.word(0)};
  const uint64_t span = uint64_t{1} << l2_span_bits_;
  const uint64_t in_table = std::min(length, span - offset.within(span));
  if (!check_entry(table)) co_return Extent::of(Extent::kLost, in_table);
  if (!table.has_table()) co_return Extent::of(Extent::kUnallocated, in_table);
  TableCache::Slice slice = co_await l2_slice(table, offset, TableCache::use_for(length));
  const L2Entries entries = l2_entries(std::move(slice), offset);
  const uint64_t cluster_size = header.cluster_size();
  Extent extent = extent_at(entries, 0, offset.within(cluster_size));
  for (size_t next = 1; extent.length < length && next < entries.size(); ++next) {
    const bool fills_cluster = (offset + extent.length) == entries.first + (next * cluster_size);
    if (!fills_cluster) break;
    const uint64_t alike = count_continuing_entries(entries, next - 1, extent);
    extent.length += alike * cluster_size;
    next += alike;
    if (extent.length >= length || next == entries.size() ||
        !extent.absorb(extent_at(entries, next, 0)))
      break;
  }
  // Data that is reached through a shared table is shared too, whatever its own flag says.
  if (extent.kind == Extent::kData && !table.is_copied()) extent.is_shared = true;
  co_return guard.checked(extent.subrange(0, length), *file);
}

}  // namespace diskport::qcow2
