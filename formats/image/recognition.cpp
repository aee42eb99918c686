#include "formats/image/recognition.h"

#include <algorithm>
#include <filesystem>

#include "formats/image/kept_backups.h"
#include "formats/image/other_files.h"
#include "formats/image/registry.h"
#include "io/base/text.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

const Driver& first_driver(const std::function<bool(const Driver*)>& accepts) {
  const auto found = std::ranges::find_if(all_drivers(), accepts);
  return found == all_drivers().end() ? raw_driver() : **found;
}

const Driver& recognise(ConstBytes head) {
  return first_driver([&](const Driver* driver) { return driver->recognises(head); });
}

}  // namespace

const Driver* format_of_name(const std::string& name, std::string_view suffix) {
  const Driver* named = find_driver_by_suffix(suffix);
  if (named == nullptr && !is_stream_suffix(suffix))
    named = find_driver_by_suffix(suffix_of(std::filesystem::path(name).stem()));
  return named != nullptr && named->names_raw_extent(name) ? &raw_driver() : named;
}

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
  if (const std::string_view other = unsupported_format_of(head); !other.empty()) {
    fail(ENOTSUP,
         "{}: this is {}, which is not supported; convert it, or {} to serve "
         "the file's own bytes",
         file_name, other, Remedy::kRawFormat);
  }
  return recognise(head);
}

const Driver& guess_format(ConstBytes head, ConstBytes tail) {
  return first_driver([&](const Driver* driver) {
    return driver->resembles(head) || (!tail.empty() && driver->recognises_footer(tail));
  });
}

bool has_strong_signature(ConstBytes head) {
  return !unsupported_format_of(head).empty() || recognise_stream(head) != nullptr ||
         &recognise(head) != &raw_driver();
}

bool is_backup(const Location& location, ConstBytes head) {
  return is_kept_backup(location) || recognise_stream(head) != nullptr ||
         recognise(head).is_archive() || !unsupported_format_of(head).empty() ||
         objection_to_name(location).has_value() ||
         (may_heed_weak_signatures(location) && guess_format(head, {}).is_archive());
}

bool heeds_weak_signatures(const Location& location, std::string_view suffix) {
  return location.is_file() && !location.is_range() &&
         format_of_name(location.name(), suffix) != &raw_driver();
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

bool is_named_raw(const std::string& name) {
  const std::string lower = lower_case(name);
  return lower.ends_with(".raw") || lower.ends_with("-flat.vmdk");
}

bool is_named_raw(const Location& location) {
  return !location.is_range() &&
         (is_named_raw(location.name()) || is_named_raw(location.canonical_name()));
}

bool is_named_as(const Driver& driver, const Location& location, std::string_view suffix) {
  const std::string& canonical = location.canonical_name();
  return !location.is_range() && (format_of_name(location.name(), suffix) == &driver ||
                                  format_of_name(canonical, suffix_of(canonical)) == &driver);
}

}  // namespace diskport
