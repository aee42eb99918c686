#include "formats/tar/member_reader.h"

#include <charconv>

#include "formats/tar/header.h"
#include "io/base/byte_reader.h"
#include "io/base/parsing.h"
#include "io/base/text.h"

namespace diskport::tar {
namespace {

constexpr uint64_t kMaxNameLength = 4 * kKiB;
constexpr uint64_t kMaxPaxSize = 16 * kMiB;
// These two limits are for the whole archive. The first includes directories and links.
constexpr size_t kMaxHeaders = 16 * kMaxMembers;
constexpr size_t kMaxPieces = 1'000'000;

struct BadHeader : ErrorWithCode<EBADMSG> {
  using ErrorWithCode::ErrorWithCode;
};

// The archive may well be sound.
struct PastLimit : ErrorWithCode<EFBIG> {
  PastLimit(size_t limit, std::string_view things)
      : ErrorWithCode(Message::of("it has over {} {}, which is the limit", limit, things)) {}
};

uint64_t decimal_number(std::string_view text) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end() || number > kMaxReadOnlySize)
    throw BadHeader("has an invalid number");
  return number;
}

uint64_t field_number(ConstBytes field) {
  const std::optional<uint64_t> number = number_in(field);
  if (!number) throw BadHeader("has an invalid number");
  return *number;
}

// What the extra members before a header say about it.
struct Extras {
  // Takes records of the form "LENGTH KEY=VALUE\n".
  void take_pax_records(std::string_view text) {
    while (!up_to_nul(text.substr(0, 1)).empty()) {
      const size_t space = text.find(' ');
      const size_t equals = text.find('=');
      const uint64_t length = decimal_number(text.substr(0, space));
      if (length > text.size() || equals < space || equals >= length || text[length - 1] != '\n')
        throw BadHeader("has an invalid pax record");
      take(text.substr(space + 1, equals - space - 1),
           text.substr(equals + 1, length - equals - 2));
      text.remove_prefix(length);
    }
  }

  void take(std::string_view key, std::string_view value) {
    if (key == "GNU.sparse.name" || (key == "path" && name.empty())) name = value;
    if (key == "linkpath") link = value;
    if (key == "size") stored_size = decimal_number(value);
    if (key == "GNU.sparse.size" || key == "GNU.sparse.realsize") real_size = decimal_number(value);
    if (key == "GNU.sparse.major") has_map_in_data = value != "0";
    if (key == "GNU.sparse.offset" || key == "GNU.sparse.numbytes" || key == "GNU.sparse.map") {
      for (const std::string_view number : split(value, ",")) add_to_map(decimal_number(number));
    }
  }

  void add_to_map(uint64_t number) {
    if (map.size() == 2 * kMaxPieces) throw PastLimit(kMaxPieces, "pieces of sparse files");
    map.push_back(number);
  }

  void add_to_map(std::span<const SparseEntry> entries) {
    for (const SparseEntry& entry : entries) {
      if (entry.start.front() == 0) return;
      add_to_map(field_number(entry.start));
      add_to_map(field_number(entry.length));
    }
  }

  std::string name;
  std::string link;
  std::optional<uint64_t> stored_size;
  std::optional<uint64_t> real_size;  // This is set for a sparse file.
  std::vector<uint64_t> map;          // the start and the length of each piece
  bool has_map_in_data = false;
};

class MemberReader {
 public:
  explicit MemberReader(File& file) : file_(file) {}

  Task<MemberList> read_all(uint64_t limit) {
    try {
      for (bool has_more = true; has_more;) {
        list_.is_complete = position_ < limit;
        if (!list_.is_complete) break;
        has_more = co_await read_next();
      }
    } catch (const PastLimit& error) {
      fail(EFBIG, "{}: {}; unpack it with tar", file_.name(), error.what());
    } catch (const BadHeader& error) {
      list_.damage = fmt::format("the tar archive {} near byte {}", error.what(),
                                 std::min(position_, file_.size()));
    }
    co_return std::move(list_);
  }

 private:
  // Reads one header with what belongs to it. Returns false at the end of the archive.
  Task<bool> read_next() {
    Header header{};
    const size_t got = co_await file_.read_some(HostOffset(position_), writable_bytes_of(header));
    // Some programs leave out the blocks of zeros at the end, and the padding before them.
    if (got == 0 && data_end_ <= file_.size()) co_return false;
    if (got < sizeof header) throw BadHeader("is cut short");
    if (is_all_zero(bytes_of(header))) {
      // The end has two such blocks, so one alone is a header that has been wiped.
      co_await file_.read_some(HostOffset(position_ + kBlockSize), writable_bytes_of(header));
      if (!is_all_zero(bytes_of(header))) throw BadHeader("has a header of zeros");
      co_return false;
    }
    if (!header.has_right_checksum()) throw BadHeader("has a corrupt header");
    if (++headers_ > kMaxHeaders) throw PastLimit(kMaxHeaders, "headers");
    position_ += sizeof header;

    if (header.type == Header::kLongName || header.type == Header::kLongLink) {
      const std::string text = co_await take_text(field_number(header.size), kMaxNameLength);
      (header.type == Header::kLongName ? extras_.name : extras_.link) = up_to_nul(text);
    } else if (header.type == Header::kPaxRecords) {
      const std::string text = co_await take_text(field_number(header.size), kMaxPaxSize);
      extras_.take_pax_records(text);
    } else {
      co_await take_member(header);
      extras_ = {};
    }
    co_return true;
  }

  Task<> take_member(const Header& header) {
    if (header.type == Header::kContinuation) throw BadHeader("continues an earlier volume");
    if (header.type == Header::kSparseFile) co_await take_gnu_map(header);
    data_end_ =
        position_ + (extras_.stored_size ? *extras_.stored_size : field_number(header.size));
    if (extras_.has_map_in_data) co_await take_map_from_data();
    if (extras_.name.empty()) extras_.name = header.full_name();
    if (extras_.name.size() > kMaxNameLength) throw BadHeader("has too long a name");

    if (header.type == Header::kHardLink) {
      add_link(extras_.link.empty() ? up_to_nul(as_text(header.link)) : extras_.link);
    } else if (header.type == Header::kFile || header.type == Header::kOldFile ||
               header.type == Header::kContiguousFile || header.type == Header::kSparseFile) {
      add_file();
    }
    position_ = align_up(data_end_, kBlockSize);
  }

  Task<std::string> take_text(uint64_t size, uint64_t max_size) {
    if (size > max_size) throw BadHeader("has too long a name or pax record");
    ByteVector text(size);
    const size_t got = co_await file_.read_some(HostOffset(position_), text);
    if (got < size) throw BadHeader("is cut short");
    data_end_ = std::max(data_end_, position_ += align_up(size, kBlockSize));
    co_return std::string(as_text(text));
  }

  Task<> take_gnu_map(const Header& header) {
    const auto fields = ByteReader(header.prefix).take<GnuFields>();
    extras_.real_size = field_number(fields.real_size);
    extras_.add_to_map(fields.sparse);
    for (bool has_more = fields.has_more_sparse != 0; has_more;) {
      const std::string text = co_await take_text(kBlockSize, kBlockSize);
      const auto block = ByteReader(as_bytes(text)).take<SparseBlock>();
      extras_.add_to_map(block.sparse);
      has_more = block.has_more_sparse != 0;
    }
  }

  // The data starts with the number of pieces, and then the map, with each number on a line.
  Task<> take_map_from_data() {
    std::optional<uint64_t> pieces;
    std::string text;
    while (!pieces || extras_.map.size() < 2 * *pieces) {
      const size_t end = text.find('\n');
      if (end == std::string::npos) {
        if (position_ + kBlockSize > data_end_ || text.size() > kBlockSize)
          throw BadHeader("has an invalid sparse map");
        text += co_await take_text(kBlockSize, kBlockSize);
        continue;
      }
      const uint64_t number = decimal_number(text.substr(0, end));
      text.erase(0, end + 1);
      if (pieces) {
        extras_.add_to_map(number);
      } else {
        pieces = number;
      }
    }
  }

  void add_file() {
    const uint64_t stored_size = data_end_ - position_;
    if (!extras_.real_size && extras_.map.empty()) extras_.map = {0, stored_size};
    Member member{extras_.name, extras_.real_size.value_or(stored_size)};
    uint64_t end = 0;
    uint64_t offset = position_;
    for (size_t index = 0; index + 1 < extras_.map.size(); index += 2) {
      const uint64_t start = extras_.map[index];
      const uint64_t length = extras_.map[index + 1];
      if (start < end || !fits(start, length, member.size))
        throw BadHeader("has an invalid sparse map");
      member.pieces.push_back({start, length, offset});
      end = start + length;
      offset += length;
    }
    // Sparse maps have no checksum, and a piece that one has lost would read as zeros.
    if (offset != data_end_) throw BadHeader("has a sparse map that does not fit its data");
    add(std::move(member));
  }

  // Of several members with the name, the latest is the one that unpacking would link to.
  void add_link(std::string_view target) {
    const auto original =
        std::ranges::find(list_.members.rbegin(), list_.members.rend(), target, &Member::name);
    if (original == list_.members.rend()) return;
    Member member = *original;
    member.name = extras_.name;
    add(std::move(member));
  }

  void add(Member member) {
    if (list_.members.empty() && (member.name == "ova.xml" || member.name == "./ova.xml")) {
      fail(ENOTSUP,
           "{}: it is an XVA of XenServer or XCP-ng, which is not supported; export its disks as "
           "VHD with `xe vdi-export`",
           file_.name());
    }
    pieces_ += member.pieces.size();
    if (pieces_ > kMaxPieces) throw PastLimit(kMaxPieces, "pieces of sparse files");
    list_.add(std::move(member), file_);
  }

  File& file_;
  uint64_t position_ = 0;
  uint64_t data_end_ = 0;  // of the latest member
  size_t headers_ = 0;
  size_t pieces_ = 0;
  Extras extras_;
  MemberList list_;
};

}  // namespace

Task<MemberList> read_members(File& file, uint64_t limit) {
  MemberReader reader(file);
  co_return co_await reader.read_all(limit);
}

}  // namespace diskport::tar
