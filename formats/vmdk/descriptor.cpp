#include "formats/vmdk/descriptor.h"

#include <charconv>

#include "io/base/charset.h"
#include "io/base/parsing.h"
#include "io/base/text.h"

namespace diskport::vmdk {
namespace {

constexpr std::string_view kNoParentCid = "ffffffff";

// Returns the lines that are neither blank nor comments.
std::vector<std::string_view> lines_of(std::string_view text) {
  std::vector<std::string_view> lines;
  for (const std::string_view line : split(text, "\r\n")) {
    if (!trimmed(line).empty() && !trimmed(line).starts_with('#')) lines.push_back(trimmed(line));
  }
  return lines;
}

// Returns false unless the line has the form KEY=VALUE, with or without quotes.
bool take_setting(std::string_view line, std::map<std::string, std::string>& values) {
  const size_t equals = line.find('=');
  if (equals == std::string_view::npos || line.find('"') < equals) return false;
  std::string_view value = trimmed(line.substr(equals + 1));
  if (value.starts_with('"')) value = value.substr(1, value.find('"', 1) - 1);
  values[lower_case(trimmed(line.substr(0, equals)))] = value;
  return true;
}

// Returns nothing unless the word is a number of sectors that a disk can have.
std::optional<uint64_t> sectors_in_bytes(std::string_view word) {
  uint64_t sectors = 0;
  const auto [end, error] = std::from_chars(word.begin(), word.end(), sectors);
  if (error != std::errc() || end != word.end() || sectors > kMaxReadOnlySize / kSectorSize)
    return std::nullopt;
  return sectors * kSectorSize;
}

// A path of Windows or of an ESXi datastore leads nowhere on this host, so only its last part is
// used.
std::string local_name_of(std::string_view recorded) {
  std::string name(recorded);
  std::ranges::replace(name, '\\', '/');
  const bool is_foreign =
      name.find(":/") == 1 || name.starts_with("//") || name.starts_with("/vmfs/");
  return is_foreign ? name.substr(name.rfind('/') + 1) : name;
}

// Parses ACCESS SECTORS TYPE ["FILE" [OFFSET]].
std::optional<ExtentLine> parse_extent_line(const File& file, std::string_view line) {
  const size_t opening = line.find('"');
  const size_t closing = line.rfind('"');
  const std::string start = lower_case(line.substr(0, opening));
  const std::vector<std::string_view> words = split(start, " \t");
  if (words.size() != 3 || (words[0] != "rw" && words[0] != "rdonly" && words[0] != "noaccess"))
    return std::nullopt;
  const std::optional<uint64_t> size = sectors_in_bytes(words[1]);
  if (!size) return std::nullopt;
  if (words[0] == "noaccess") return ExtentLine{ExtentLine::kNoAccess, *size};
  if (words[2] == "zero") return ExtentLine{ExtentLine::kZero, *size};

  const bool is_flat = words[2] == "flat" || words[2] == "vmfs";
  if (!is_flat && words[2] != "sparse" && words[2] != "vmfssparse" && words[2] != "sesparse") {
    fail(ENOTSUP, "{}: its extent of type {} is not in a file; clone the disk with `vmkfstools -i`",
         file.name(), words[2]);
  }
  if (closing - opening < 2) return std::nullopt;
  const std::vector<std::string_view> rest = split(line.substr(closing + 1), " \t");
  const std::optional<uint64_t> offset = rest.empty() ? 0 : sectors_in_bytes(rest.front());
  if (!offset) return std::nullopt;
  return ExtentLine{is_flat ? ExtentLine::kFlat : ExtentLine::kSparse, *size,
                    local_name_of(line.substr(opening + 1, closing - opening - 1)),
                    HostOffset(*offset)};
}

// Returns the text in UTF-8. In these encodings the second byte of a character may be a backslash,
// so the text is converted before it is parsed.
std::string decoded_text(const File& file, std::string_view stored) {
  const std::optional<std::string> padded = without_byte_order_mark(stored);
  if (!padded) fail_as_damaged(file, "its descriptor is not valid UTF-16");
  std::string text(up_to_nul(*padded));
  if (!stored.starts_with(text)) return text;
  std::map<std::string, std::string> values;
  for (const std::string_view line : lines_of(text)) take_setting(line, values);
  std::string encoding = lower_case(values["encoding"]);
  // VMware means the variant of Windows, in which a backslash is not a yen sign.
  if (encoding == "shift_jis") encoding = "cp932";
  if (encoding.starts_with("windows-949")) encoding = "cp949";
  if (encoding.empty()) return text;
  std::optional<std::string> decoded = to_utf8(text, encoding);
  if (decoded) return std::move(*decoded);
  fail_as<DamagedArchive>(
      "{}: its descriptor cannot be read in the encoding \"{}\" that it declares; correct that "
      "line, or take it out",
      file.name(), values["encoding"]);
}

// A content ID is a hexadecimal number, which not all programs pad with zeros.
std::string padded_cid(const std::string& cid) { return fmt::format("{:0>8}", lower_case(cid)); }

}  // namespace

bool Descriptor::is_start(ConstBytes head) {
  const std::optional<std::string> padded = without_byte_order_mark(as_text(head));
  if (!padded) return false;
  const std::string text = lower_case(up_to_nul(*padded));
  if (trimmed(text).starts_with("# disk descriptorfile")) return true;
  std::map<std::string, std::string> values;
  for (const std::string_view line : lines_of(text)) {
    if (!take_setting(line, values)) break;
  }
  return values.contains("createtype") || (values.contains("version") && values.contains("cid"));
}

Descriptor Descriptor::parse(const File& file, std::string_view stored) {
  constexpr size_t kMaxQuoted = 80;
  const std::string text = decoded_text(file, stored);
  Descriptor descriptor;
  uint64_t size = 0;
  for (const std::string_view line : lines_of(text)) {
    if (take_setting(line, descriptor.values)) continue;
    const std::optional<ExtentLine> extent = parse_extent_line(file, line);
    if (!extent) {
      fail_as<DamagedArchive>(
          "{}: its descriptor has the invalid line \"{}\"; correct it, or use another copy",
          file.name(), safe_to_quote(line).substr(0, kMaxQuoted));
    }
    size += extent->size;
    if (size > kMaxReadOnlySize || descriptor.extents.size() == kMaxExtents) {
      fail(ENOTSUP, "{}: it has over {} or over {} extents; clone it to a single extent",
           file.name(), human_size(kMaxReadOnlySize), kMaxExtents);
    }
    descriptor.extents.push_back(*extent);
  }
  if (!descriptor.value("encryption.keysafe").empty())
    fail(ENOTSUP, "{}: it is encrypted by VMware; decrypt it there first", file.name());
  return descriptor;
}

std::string Descriptor::value(const std::string& key) const {
  const auto found = values.find(key);
  return found == values.end() ? "" : found->second;
}

uint64_t Descriptor::disk_size() const {
  uint64_t size = 0;
  for (const ExtentLine& extent : extents) size += extent.size;
  return size;
}

std::vector<std::string> Descriptor::ids() const {
  std::vector<std::string> ids{padded_cid(value("cid"))};
  if (values.contains("ddb.uuid.image")) ids.push_back(lower_case(value("ddb.uuid.image")));
  return ids;
}

// VirtualBox links its snapshots by UUID alone, and writes the content ID that means "no parent".
std::optional<ParentLink> Descriptor::parent() const {
  ParentLink link;
  if (const std::string hint = value("parentfilenamehint"); !hint.empty())
    link.paths.push_back(hint);
  // Only a sparse extent lets a parent show through.
  if (link.paths.empty() &&
      std::ranges::count(extents, ExtentLine::kSparse, &ExtentLine::type) == 0)
    return std::nullopt;
  const auto is_set = [this](const std::string& key) {
    return value(key).find_first_not_of("0-") != std::string::npos;
  };
  if (values.contains("parentcid") && padded_cid(value("parentcid")) != kNoParentCid) {
    link.ids.push_back(padded_cid(value("parentcid")));
  } else if (is_set("ddb.uuid.parent")) {
    link.ids.push_back(lower_case(value("ddb.uuid.parent")));
    if (is_set("ddb.uuid.parentmodification")) link.revision = value("ddb.uuid.parentmodification");
  } else if (!link.paths.empty()) {
    link.ids.emplace_back(kNoParentCid);
  } else {
    return std::nullopt;
  }
  return link;
}

}  // namespace diskport::vmdk
