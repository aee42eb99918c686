#include "formats/image/recognition.h"

#include <algorithm>
#include <array>
#include <filesystem>

#include "formats/image/registry.h"
#include "io/base/text.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

// Served as raw, these would look like a disk full of garbage, and a write would destroy them.
struct Unsupported {
  std::string_view name;
  size_t offset;
  std::string_view magic;
};

constexpr std::array kUnsupported{
    Unsupported{"a bzip2 stream", 4, "1AY&SY"},
    Unsupported{"an lz4 stream", 0, "\x04\x22\x4d\x18"},
};

const Unsupported* find_unsupported(ConstBytes head) {
  const auto* found = std::ranges::find_if(kUnsupported, [&](const Unsupported& other) {
    return as_text(head).substr(other.offset).starts_with(other.magic);
  });
  return found == kUnsupported.end() ? nullptr : found;
}

const Driver& first_driver(const std::function<bool(const Driver*)>& accepts) {
  const auto found = std::ranges::find_if(all_drivers(), accepts);
  return found == all_drivers().end() ? raw_driver() : **found;
}

const Driver& recognise(ConstBytes head) {
  return first_driver([&](const Driver* driver) { return driver->recognises(head); });
}

bool promises_signature(std::string_view suffix, std::string_view file_name) {
  const Driver* driver = find_driver_by_suffix(suffix);
  return is_stream_suffix(suffix) || (driver != nullptr && driver->traits().has_signature &&
                                      !driver->names_raw_extent(file_name));
}

// Recognises what a file is from a suffix that has been added to its name, as in backup.vma.zst.gpg
// or backup.vma.zst.part-ab. Returns the cause and the remedy, or "".
std::string_view explain_added_suffix(const std::string& file_name) {
  const std::string suffix = lower_case(suffix_of(file_name));
  const std::string stem = file_name.substr(0, file_name.size() - suffix.size());
  const bool follows_format = promises_signature(suffix_of(stem), stem);
  if (suffix == ".gpg" || suffix == ".pgp" || suffix == ".age" ||
      (follows_format && (suffix == ".enc" || suffix == ".aes" || suffix == ".asc")))
    return "it is encrypted; decrypt it first";
  // These are the suffixes of split, which counts from .aa or from .00, and of 7-Zip.
  const bool is_counter =
      (suffix.size() == 3 && suffix[1] == 'a') ||
      (suffix.size() >= 3 && suffix.find_first_not_of(".0123456789") == std::string::npos);
  if (suffix.starts_with(".part-") ||
      (follows_format && (is_counter || suffix.starts_with(".part"))))
    return "it is one piece of a file; join the pieces with cat";
  return "";
}

}  // namespace

Task<ByteVector> read_head(File& file) {
  ByteVector head(kProbeSize);
  co_await file.read_some(HostOffset(0), head);
  co_return head;
}

Task<ByteVector> read_tail(File& file) {
  ByteVector tail(kProbeSize);
  const HostOffset start(file.size() - std::min<uint64_t>(file.size(), kProbeSize));
  if (!file.readable_extent(start, 1).is_lost) co_await file.read_some(start, tail);
  co_return tail;
}

const Driver& probe_format(ConstBytes head, const std::string& file_name) {
  if (const Unsupported* other = find_unsupported(head)) {
    fail(ENOTSUP,
         "{}: this is {}, which is not supported; convert it, or {} to serve "
         "the file's own bytes",
         file_name, other->name, Remedy::kRawFormat);
  }
  return recognise(head);
}

const Driver& guess_format(ConstBytes head, ConstBytes tail) {
  return first_driver([&](const Driver* driver) {
    return driver->resembles(head) || (!tail.empty() && driver->recognises_footer(tail));
  });
}

bool has_strong_signature(ConstBytes head) {
  return find_unsupported(head) != nullptr || recognise_stream(head) != nullptr ||
         &recognise(head) != &raw_driver();
}

bool heeds_weak_signatures(const Location& location, std::string_view suffix) {
  const Driver* named = find_driver_by_suffix(suffix);
  // A copy such as disk.img.bak is as raw as its original.
  if (named == nullptr)
    named = find_driver_by_suffix(suffix_of(std::filesystem::path(location.name()).stem()));
  return location.is_file() && !location.is_range() && named != &raw_driver() &&
         (named == nullptr || !named->names_raw_extent(location.name()));
}

bool may_heed_weak_signatures(const Location& location) {
  return heeds_weak_signatures(location, suffix_of(location.name())) ||
         (location.is_file() && !location.is_range() &&
          find_driver_by_suffix(suffix_of(location.canonical_name())) == nullptr &&
          suffix_of(location.canonical_name()) != suffix_of(location.name()));
}

Task<bool> has_signature_of(const Driver& driver, File& file) {
  const ByteVector head = co_await read_head(file);
  if (driver.recognises(head) || driver.resembles(head)) co_return true;
  if (!driver.traits().has_footer) co_return false;
  const ByteVector tail = co_await read_tail(file);
  co_return driver.recognises_footer(tail);
}

void require_name_of_raw_disk(const std::string& file_name, std::string_view suffix) {
  if (const std::string_view explanation = explain_added_suffix(file_name); !explanation.empty())
    fail(ENOTSUP, "{}: by its name, {}, or {} if it is a raw disk", file_name, explanation,
         Remedy::kRawFormat);
  if (!promises_signature(suffix, file_name)) return;
  fail_as<DamagedArchive>(
      "{}: it is named {} but does not start as such a file does; use another copy, or {} if it is "
      "a raw disk",
      file_name, suffix, Remedy::kRawFormat);
}

}  // namespace diskport
