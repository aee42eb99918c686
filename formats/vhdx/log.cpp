// The log is a ring of entries. An entry has a header and descriptors, padded to a sector of 4 KiB,
// and then one sector for each descriptor that writes data.
#include "formats/vhdx/log.h"

#include <map>

#include "formats/driver/metadata_reading.h"
#include "io/base/byte_reader.h"
#include "io/file/joined_file.h"

namespace diskport::vhdx {
namespace {

constexpr uint64_t kLogSector = 4 * kKiB;
// Hyper-V and QEMU make logs of 1 MiB.
constexpr uint64_t kMaxLogSize = 32 * kMiB;

struct EntryHeader {
  std::array<uint8_t, 4> signature;
  Le32 checksum;
  Le32 length;
  Le32 tail;  // Where in the log the sequence starts that ends with this entry.
  Le64 sequence_number;
  Le32 descriptors;
  Le32 reserved;
  Guid log_guid;
  Le64 flushed_file_size;
  Le64 needed_file_size;
};
static_assert(sizeof(EntryHeader) == 64);

struct LogDescriptor {
  std::array<uint8_t, 4> signature;
  std::array<uint8_t, 4> trailing_bytes;
  Le64 leading_bytes;  // For a descriptor of zeros, this is their length.
  Le64 file_offset;
  Le64 sequence_number;
};

// The first 8 and the last 4 bytes of the data are in the descriptor, to make room for the rest.
struct DataSector {
  std::array<uint8_t, 4> signature;
  Le32 sequence_high;
  std::array<uint8_t, 4084> data;
  Le32 sequence_low;
};

struct Change {
  uint64_t offset = 0;
  uint64_t length = 0;
  ByteVector data;  // empty for zeros
};

struct LogEntry {
  EntryHeader header;
  std::vector<Change> changes;
};

// Returns nothing unless the entry is whole and valid.
std::optional<LogEntry> parse_entry(const ByteVector& bytes) {
  if (!is_sealed(bytes, "loge")) return std::nullopt;
  ByteReader reader(bytes);
  LogEntry entry{reader.take<EntryHeader>(), {}};
  const uint64_t sequence = entry.header.sequence_number;
  const ConstBytes descriptors = reader.take(sizeof(LogDescriptor) * entry.header.descriptors);
  reader.take(reader.remaining() % kLogSector);
  for (const LogDescriptor& descriptor : array_in<LogDescriptor>(descriptors)) {
    Change change{descriptor.file_offset, descriptor.leading_bytes, {}};
    if (as_text(descriptor.signature) != "zero") {
      const auto sector = reader.take<DataSector>();
      if (as_text(descriptor.signature) != "desc" || as_text(sector.signature) != "data" ||
          ((uint64_t{sector.sequence_high} << 32) | sector.sequence_low) != sequence)
        return std::nullopt;
      change.length = kLogSector;
      append(change.data, bytes_of(descriptor.leading_bytes));
      append(change.data, sector.data);
      append(change.data, descriptor.trailing_bytes);
    }
    if (descriptor.sequence_number != sequence ||
        !fits(change.offset, change.length, kMaxReadOnlySize))
      return std::nullopt;
    entry.changes.push_back(std::move(change));
  }
  return reader.ok() ? std::optional(std::move(entry)) : std::nullopt;
}

// The valid entries that bear the current GUID, by their offset in the log.
using LogEntries = std::map<uint64_t, LogEntry>;

LogEntries find_entries(const File& file, ConstBytes log, const Guid& guid) {
  LogEntries entries;
  uint64_t examined = 0;
  for (uint64_t start = 0; start < log.size(); start += kLogSector) {
    const auto header = ByteReader(log.subspan(start)).take<EntryHeader>();
    if (as_text(header.signature) != "loge" || header.log_guid != guid ||
        header.length > log.size() || !is_aligned(header.length, kLogSector))
      continue;
    // Only a half-overwritten entry overlaps others, so this cannot happen to a real log.
    examined += header.length;
    if (examined > 4 * log.size()) fail_as_damaged(file, "the entries of its log overlap");
    ByteVector bytes;
    append(bytes, log.subspan(start, std::min<uint64_t>(header.length, log.size() - start)));
    append(bytes, log.first(header.length - bytes.size()));
    if (std::optional<LogEntry> entry = parse_entry(bytes))
      entries.emplace(start, std::move(*entry));
  }
  return entries;
}

// Returns the entries from the newest one's tail up to itself, or fails if one of them is missing.
// An older sequence would not do, since some of the newest may have been applied to the file.
// REQUIRES: there is an entry.
std::vector<const LogEntry*> active_sequence(const File& file, const LogEntries& entries,
                                             uint64_t log_size) {
  const LogEntry& head = std::ranges::max_element(entries, {}, [](const auto& placed) {
                           return placed.second.header.sequence_number.value();
                         })->second;
  std::vector<const LogEntry*> sequence;
  for (uint64_t position = head.header.tail; sequence.empty() || sequence.back() != &head;) {
    const auto next = entries.find(position);
    if (next == entries.end() ||
        (!sequence.empty() &&
         next->second.header.sequence_number != sequence.back()->header.sequence_number + 1))
      fail_as_damaged(file, "its log has to be replayed, but lacks an entry");
    sequence.push_back(&next->second);
    position = (position + next->second.header.length) % log_size;
  }
  return sequence;
}

// A file as pieces, by their offset in it, over which further pieces can be laid.
class Patchwork {
 public:
  explicit Patchwork(const std::shared_ptr<File>& file) {
    pieces_[0] = {file, HostOffset(0), file->size()};
  }

  void extend_to(uint64_t size) {
    const uint64_t end = pieces_.rbegin()->first + pieces_.rbegin()->second.length;
    if (size > end) pieces_[end] = {nullptr, HostOffset(0), size - end};
  }

  void overwrite(uint64_t offset, const FilePiece& piece) {
    if (piece.length == 0) return;
    const uint64_t end = offset + piece.length;
    extend_to(end);
    split_at(offset);
    split_at(end);
    pieces_.erase(pieces_.lower_bound(offset), pieces_.lower_bound(end));
    pieces_[offset] = piece;
  }

  std::shared_ptr<File> join(const std::string& name) const {
    std::vector<FilePiece> pieces;
    pieces.reserve(pieces_.size());
    for (const auto& placed : pieces_) pieces.push_back(placed.second);
    return join_pieces(name, std::move(pieces));
  }

 private:
  void split_at(uint64_t offset) {
    auto& [start, piece] = *std::prev(pieces_.upper_bound(offset));
    const uint64_t skip = offset - start;
    if (skip == 0 || skip == piece.length) return;
    pieces_[offset] = {piece.file, piece.offset + skip, piece.length - skip};
    piece.length = skip;
  }

  std::map<uint64_t, FilePiece> pieces_;
};

}  // namespace

Task<std::shared_ptr<File>> replay_log(std::shared_ptr<File> file, Header header) {
  if (header.log_guid.is_nil()) co_return file;
  if (header.log_length > kMaxLogSize || !is_aligned(header.log_length, kAlignment)) {
    fail(ENOTSUP, "{}: its log of {} bytes cannot be replayed in memory; attach it once in Windows",
         file->name(), header.log_length.value());
  }
  const ByteVector log = co_await read_metadata(*file, header.log_offset, header.log_length, "log");
  const LogEntries entries = find_entries(*file, log, header.log_guid);
  // A writer sets the GUID before it writes the first entry, and changes nothing until that is
  // whole.
  if (entries.empty()) co_return file;

  const std::vector<const LogEntry*> sequence = active_sequence(*file, entries, log.size());
  const EntryHeader& head = sequence.back()->header;
  require_within(*file, 0, head.flushed_file_size, "flushed data");
  Patchwork replayed(file);
  replayed.extend_to(std::min(head.needed_file_size.value(), kMaxReadOnlySize));
  for (const LogEntry* entry : sequence) {
    for (const Change& change : entry->changes) {
      const auto data = change.data.empty() ? nullptr : file_of_bytes(file->name(), change.data);
      replayed.overwrite(change.offset, {data, HostOffset(0), change.length});
    }
  }
  co_return replayed.join(file->name());
}

}  // namespace diskport::vhdx
