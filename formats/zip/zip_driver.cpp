// A zip archive ends with a record that locates its central directory. That has an entry for each
// member, which locates the member's local header, after which comes the data.
#include "formats/zip/zip_driver.h"

#include "formats/driver/container_driver.h"
#include "formats/driver/metadata_reading.h"
#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "io/base/text.h"

namespace diskport::zip {
namespace {

constexpr std::string_view kLocalSignature = "PK\3\4";
constexpr std::string_view kEntrySignature = "PK\1\2";
constexpr std::string_view kEndSignature = "PK\5\6";
constexpr std::string_view kEnd64Signature = "PK\6\6";
constexpr std::string_view kEnd64LocatorSignature = "PK\6\7";
constexpr uint64_t kMaxDirectorySize = 16 * kMiB;

using Signature = std::array<uint8_t, 4>;

struct EndRecord {
  Signature signature;
  Le16 volume;
  Le16 directory_volume;
  Le16 entries_in_volume;
  Le16 entries;
  Le32 directory_size;
  Le32 directory_offset;
  Le16 comment_length;
};

struct End64Locator {
  Signature signature;
  Le32 volume;
  Le64 offset;
  Le32 volumes;
};

struct End64Record {
  Signature signature;
  Le64 record_size;
  Le32 versions;
  Le32 volume;
  Le32 directory_volume;
  Le64 entries_in_volume;
  Le64 entries;
  Le64 directory_size;
  Le64 directory_offset;
};

struct DirectoryEntry {
  static constexpr uint16_t kIsEncrypted = 1;
  static constexpr uint16_t kHasUtf8Name = 1 << 11;
  static constexpr uint16_t kStored = 0;
  static constexpr uint16_t kDeflated = 8;
  static constexpr uint8_t kMadeOnUnix = 3;
  static constexpr uint8_t kMadeOnMacOs = 19;

  Signature signature;
  uint8_t made_by_version;
  uint8_t made_on;
  Le16 needed_version;
  Le16 flags;
  Le16 method;
  Le32 modified;
  Le32 crc;
  Le32 stored_size;
  Le32 size;
  Le16 name_length;
  Le16 extra_length;
  Le16 comment_length;
  Le16 volume;
  Le16 internal_attributes;
  Le32 external_attributes;
  Le32 local_header;
};

struct LocalHeader {
  Signature signature;
  std::array<uint8_t, 22> repeated_in_directory;
  Le16 name_length;
  Le16 extra_length;
};

// Returns the end record, in its large form. Only a comment of up to 64 KiB may follow it.
Task<End64Record> read_end_record(File& file) {
  const uint64_t size =
      std::min<uint64_t>(file.size(), sizeof(End64Locator) + sizeof(EndRecord) + UINT16_MAX);
  const ByteVector tail =
      co_await read_metadata(file, file.size() - size, size, "central directory");
  const size_t start = as_text(tail).rfind(kEndSignature, size - sizeof(EndRecord));
  if (size < sizeof(EndRecord) || start == std::string_view::npos)
    fail_as_damaged(
        file,
        "the zip archive has no central directory, so it is cut or is one of several volumes");
  if (start >= sizeof(End64Locator)) {
    const auto locator =
        ByteReader(ConstBytes(tail).subspan(start - sizeof(End64Locator))).take<End64Locator>();
    if (as_text(locator.signature) == kEnd64LocatorSignature) {
      const auto large =
          co_await read_struct<End64Record>(file, locator.offset, "central directory");
      if (as_text(large.signature) != kEnd64Signature)
        fail_as_damaged(file, "its Zip64 record is missing");
      co_return large;
    }
  }
  const auto end = ByteReader(ConstBytes(tail).subspan(start)).take<EndRecord>();
  End64Record large{};
  large.volume = end.volume.value();
  large.entries = end.entries.value();
  large.directory_size = end.directory_size.value();
  large.directory_offset = end.directory_offset.value();
  co_return large;
}

// This one has those of an entry's numbers that do not fit into 32 bits.
constexpr uint16_t kZip64Field = 1;
constexpr uint16_t kUnicodePathField = 0x7075;

// Returns no bytes if there is no such field.
ConstBytes extra_field(ConstBytes extra, uint16_t wanted) {
  for (ByteReader reader(extra); reader.remaining() != 0;) {
    const uint16_t id = reader.take<Le16>();
    const ConstBytes field = reader.take(reader.take<Le16>());
    if (id == wanted) return field;
  }
  return {};
}

// A name is in code page 437 unless the entry says otherwise. One from Unix is the bytes that the
// file system had, like any other file name there.
std::string decoded_name(const File& file, const DirectoryEntry& entry, std::string_view stored,
                         ConstBytes extra) {
  ByteReader unicode(extra_field(extra, kUnicodePathField));
  unicode.take<uint8_t>();
  const bool has_unicode = unicode.take<Le32>() == crc32_of(as_bytes(stored)) && unicode.ok();
  std::string name(has_unicode ? unicode.take_text(unicode.remaining()) : stored);
  if (has_unicode || (entry.flags & DirectoryEntry::kHasUtf8Name) != 0) {
    name = decode_text(file, name, "UTF-8", "name of a member");
  } else if (entry.made_on != DirectoryEntry::kMadeOnUnix &&
             entry.made_on != DirectoryEntry::kMadeOnMacOs) {
    name = decode_text(file, name, "CP437", "name of a member");
  }
  std::ranges::replace(name, '\\', '/');
  return name;
}

Task<Member> read_member(File& file, const DirectoryEntry& entry, std::string name,
                         ConstBytes extra) {
  ByteReader large(extra_field(extra, kZip64Field));
  const auto widened = [&](uint32_t number) -> uint64_t {
    return number == UINT32_MAX ? large.take<Le64>().value() : number;
  };
  Member member{.name = std::move(name), .size = widened(entry.size), .crc = entry.crc};
  if (entry.method != DirectoryEntry::kStored && entry.method != DirectoryEntry::kDeflated)
    member.problem = "compressed with Deflate64 or another method than Deflate";
  if ((entry.flags & DirectoryEntry::kIsEncrypted) != 0) member.problem = "encrypted";
  if (!member.problem.empty()) co_return member;
  const uint64_t stored_size = widened(entry.stored_size);
  const uint64_t local_offset = widened(entry.local_header);
  const auto local = co_await read_struct<LocalHeader>(file, local_offset, "members");
  const uint64_t offset = local_offset + sizeof local + local.name_length + local.extra_length;
  if (!large.ok() || as_text(local.signature) != kLocalSignature ||
      local.name_length != entry.name_length || member.size > kMaxReadOnlySize ||
      !fits(offset, stored_size, file.size()) ||
      (entry.method == DirectoryEntry::kStored && stored_size != member.size))
    fail_as_damaged(file,
                    fmt::format("the headers of its member {} contradict each other", member.name));
  if (entry.method == DirectoryEntry::kStored) {
    member.pieces.push_back({0, member.size, offset});
  } else {
    member.deflated = {HostOffset(offset), stored_size};
  }
  co_return member;
}

class ZipDriver final : public ContainerDriver {
 public:
  ZipDriver() : ContainerDriver("zip", {".zip"}) {}

  bool resembles(ConstBytes head) const override {
    std::string_view start = as_text(head);
    // An archive that was to be split starts with one of these, even if it has only one volume.
    if (start.starts_with("PK\7\10") || start.starts_with("PK00"))
      start.remove_prefix(sizeof(Signature));
    return start.starts_with(kLocalSignature) || start.starts_with(kEndSignature);
  }

  Task<MemberList> list_members(ImageFiles files) const override {
    File& file = *files.file;
    MemberList list;
    list.is_complete = file.size() != File::kUnknownSize;
    if (!list.is_complete) co_return list;
    const End64Record end = co_await read_end_record(file);
    if (end.volume != 0)
      fail(ENOTSUP, "{}: it is one of several volumes; join them with `zip -s 0`", file.name());
    // A larger directory has far too many members, which its start is enough to show.
    const ByteVector directory = co_await read_metadata(
        file, end.directory_offset, std::min(end.directory_size.value(), kMaxDirectorySize),
        "central directory");
    ByteReader reader(directory);
    for (uint64_t count = 0; count < end.entries || reader.remaining() != 0; ++count) {
      const auto entry = reader.take<DirectoryEntry>();
      const std::string_view stored_name = reader.take_text(entry.name_length);
      const ConstBytes extra = reader.take(entry.extra_length);
      reader.take(entry.comment_length);
      if (!reader.ok() || as_text(entry.signature) != kEntrySignature)
        fail_as_damaged(file, "its central directory is corrupt");
      std::string name = decoded_name(file, entry, stored_name, extra);
      if (name.ends_with('/')) continue;
      Member member = co_await read_member(file, entry, std::move(name), extra);
      list.add(std::move(member), file);
    }
    co_return list;
  }
};

}  // namespace

const Driver& driver() {
  static const ZipDriver instance;
  return instance;
}

}  // namespace diskport::zip
