#include "formats/image/other_files.h"

#include <algorithm>
#include <array>
#include <filesystem>

#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/base/file_type.h"
#include "io/base/parsing.h"
#include "io/base/text.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

// No web page or text that is mistaken for a disk is larger than this.
constexpr uint64_t kMaxTextSize = kMiB;

struct Unsupported {
  std::string_view name;
  size_t offset;
  std::string_view magic;
};

// These hold or stand for disks, so they may have the name and the size of one. libmagic knows few
// of them.
constexpr std::array kUnsupported{
    Unsupported{"an lz4 stream", 0, "\x04\x22\x4d\x18"},
    Unsupported{"a Parallels disk", 0, "WithoutFreeSpace"},
    Unsupported{"a Parallels disk", 0, "WithouFreSpacExt"},
    Unsupported{"a Bochs disk", 0, "Bochs Virtual HD Image"},
    Unsupported{"a cloop image", 0, "#!/bin/sh\n#V2.0 Format"},
    Unsupported{"an EWF image", 0, "EVF\t\r\n\xff"},
    Unsupported{"an EWF image", 0, "EVF2\r\n\x81"},
    Unsupported{"a pointer of Git LFS", 0, "version https://git-lfs"},
    Unsupported{"a Partclone image", 0, "partclone-image"},
    Unsupported{"an image of ntfsclone", 1, "ntfsclone-image"},
    Unsupported{"a sparse image of Android", 0, "\x3a\xff\x26\xed\x01"},
    Unsupported{"a file that age has encrypted", 0, "age-encryption.org/"},
    Unsupported{"a file that OpenSSL has encrypted", 0, "Salted__"},
};

bool is_among(std::string_view word, std::string_view words) {
  return std::ranges::count(split(words, " "), word) != 0;
}

bool promises_signature(std::string_view suffix, std::string_view file_name) {
  const Driver* driver = find_driver_by_suffix(suffix);
  return is_stream_suffix(suffix) || (driver != nullptr && driver->traits().has_signature &&
                                      !driver->names_raw_extent(file_name));
}

// split counts from "aa" or "00", and 7-Zip from "001". Without a known suffix before the counter,
// only the first two pieces beside the file show that it is one.
bool has_first_pieces_beside(const Location& location) {
  const std::string name = std::filesystem::path(location.name()).filename();
  if (location.is_remote() || !location.is_file() || name.size() < 3) return false;
  const auto has_both = [&](std::string_view first, std::string_view second) {
    const std::string stem = name.substr(0, name.size() - std::min(name.size(), first.size()));
    try {
      return location.resolve(stem + std::string(first), Location::Fallback::kNone) &&
             location.resolve(stem + std::string(second), Location::Fallback::kNone);
    } catch (const Error&) {
      return false;
    }
  };
  const auto ends_with_two_of = [&](std::string_view characters) {
    return name.find_first_not_of(characters, name.size() - 2) == std::string::npos;
  };
  if (ends_with_two_of("abcdefghijklmnopqrstuvwxyz")) return has_both("aa", "ab");
  if (!ends_with_two_of("0123456789")) return false;
  // Whole disks are numbered too, as in vm-00, so what comes before the number must fit a piece.
  std::string prefix = name.substr(0, name.size() - 2);
  if (prefix.ends_with('_') || prefix.ends_with('-')) prefix.pop_back();
  const bool fits_piece =
      prefix == "x" || prefix.ends_with('.') || find_driver_by_suffix(suffix_of(prefix)) != nullptr;
  return (fits_piece && has_both("00", "01")) || has_both(".001", ".002");
}

}  // namespace

std::optional<Message> objection_to_name(const Location& location) {
  const std::string& name = location.name();
  const std::string suffix = lower_case(suffix_of(name));
  const std::string stem = name.substr(0, name.size() - suffix.size());
  const Driver* named = find_driver_by_suffix(suffix);
  if (named != nullptr && named->names_raw_extent(name) && !is_named_raw(name))
    return Message::of("it is one extent of a disk; give the descriptor");
  if (is_among(suffix, ".vmx .vmsd .vbox .vmcx .pvs .mf"))
    return Message::of("it describes a VM and is no disk; give the disk that it lists");
  if (is_among(suffix, ".dmg .vbk .vib .tib .tibx .mrimg"))
    return Message::of(
        "it has a format that is not supported; restore it with the program that wrote it");
  const bool follows_format = promises_signature(suffix_of(stem), stem);
  if (is_among(suffix, ".gpg .pgp .age") || (follows_format && is_among(suffix, ".enc .aes .asc")))
    return Message::of("it is encrypted; decrypt it first");
  const bool is_number =
      suffix.size() >= 3 && suffix.find_first_not_of(".0123456789") == std::string::npos;
  const bool is_counter = (suffix.size() == 3 && suffix[1] == 'a') || suffix.starts_with(".part");
  // A raw disk's copy may have a date after its suffix, but that does not start with 0.
  const bool follows_raw = find_driver_by_suffix(suffix_of(stem)) == &raw_driver();
  if (suffix.starts_with(".part-") || (follows_format && (is_counter || is_number)) ||
      (follows_raw && (is_counter || (is_number && suffix[1] == '0'))) ||
      (named == nullptr && has_first_pieces_beside(location)))
    return Message::of("it is one piece of a file; join the pieces with cat");
  return std::nullopt;
}

std::string_view unsupported_format_of(ConstBytes head) {
  const auto* found = std::ranges::find_if(kUnsupported, [&](const Unsupported& other) {
    return as_text(head).substr(other.offset).starts_with(other.magic);
  });
  return found == kUnsupported.end() ? "" : found->name;
}

std::string other_content_of(ConstBytes head, uint64_t size, std::string_view suffix) {
  const bool has_odd_size = !is_aligned(size, kSectorSize);
  const bool has_other_name = !suffix.empty() && find_driver_by_suffix(suffix) == nullptr;
  if ((!has_odd_size && !has_other_name && size >= kMaxTextSize) || is_all_zero(head) ||
      as_text(head).ends_with("\x55\xaa"))
    return "";
  head = head.first(std::min(head.size(), size));
  const FileType type = FileType::of(head);
  const std::string& media_type = type.media_type;
  // libmagic has no media type for what `zfs send` and `btrfs send` write.
  if (has_odd_size &&
      (type.description.starts_with("ZFS s") || type.description.starts_with("BTRFS stream")))
    return type.description;
  // One in a hundred random sectors passes for a program of DOS, and some for sound or pictures.
  if (is_among(media_type,
               "application/octet-stream application/x-raw-disk-image application/x-dosexec"))
    return "";
  bool is_borne_out = has_other_name && std::ranges::count(type.suffixes, lower_case(suffix)) != 0;
  if (media_type == "text/plain") {
    // libmagic also gives this type to a short signature that zeros follow.
    const bool is_text_file = has_other_name || (suffix.empty() && size < kMaxTextSize &&
                                                 std::ranges::count(head, '\n') != 0);
    is_borne_out = is_text_file && has_odd_size && std::ranges::count(head, 0) == 0;
  } else if (media_type.starts_with("text/")) {
    is_borne_out |= has_odd_size || (media_type == "text/html" && size < kMaxTextSize);
  } else if (media_type.starts_with("application/")) {
    is_borne_out |= has_odd_size;
  }
  if (!is_borne_out) return "";
  if (media_type == "text/plain") return "a text file";
  return media_type == "text/html" ? "a web page" : type.description;
}

void require_name_of_raw_disk(const Location& location, std::string_view suffix) {
  if (const std::optional<Message> objection = objection_to_name(location))
    fail(ENOTSUP, "{}: by its name, {}; {}, or {} if it is a raw disk", location.name(),
         objection->cause, objection->remedy, Remedy::kRawFormat);
  if (!promises_signature(suffix, location.name())) return;
  fail_as<DamagedArchive>(
      "{}: it is named {} but does not start as such a file does; use another copy, or {} if it is "
      "a raw disk",
      location.name(), suffix, Remedy::kRawFormat);
}

void require_content_of_raw_disk(const std::string& name, ConstBytes head, uint64_t size,
                                 std::string_view suffix) {
  const std::string content = other_content_of(head, size, suffix);
  if (content.empty()) return;
  fail(ENOTSUP, "{}: it is no disk ({}); give the disk's own file, or {} to use its bytes as one",
       name, content, Remedy::kRawFormat);
}

}  // namespace diskport
