#include "formats/image/member_names.h"

#include "formats/container/ovf.h"
#include "formats/image/registry.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

constexpr size_t kChunkDigits = 9;

}  // namespace

std::string normal_member_name(const std::string& recorded) {
  const std::string name = member_named_in("", recorded);
  const bool is_ignored = name.substr(name.rfind('/') + 1).starts_with("._") ||
                          name.ends_with('/') || name.find('\0') != std::string::npos;
  return is_ignored ? "" : name;
}

std::string name_of_whole(const std::string& name) {
  const std::string suffix = suffix_of(name);
  const bool is_chunk = suffix.size() == 1 + kChunkDigits &&
                        suffix.find_first_not_of("0123456789", 1) == std::string::npos;
  return is_chunk ? name.substr(0, name.size() - suffix.size()) : "";
}

std::string name_of_chunk(const std::string& whole, size_t number) {
  return fmt::format("{}.{:0{}}", whole, number, kChunkDigits);
}

const Driver* format_by_name(const std::string& name) {
  // ESXi tracks a disk's changes in such a file.
  if (lower_case(name).ends_with("-ctk.vmdk")) return nullptr;
  const std::string outer = suffix_of(name);
  const Driver* named = find_driver_by_suffix(
      is_stream_suffix(outer) ? suffix_of(name.substr(0, name.size() - outer.size())) : outer);
  return named == &loose_ovf_driver() ? nullptr : named;
}

ImageInfo guess_parts(const ImageInfo& members) {
  ImageInfo guess;
  guess.is_complete = false;
  const bool has_ovf = std::ranges::any_of(members.parts, is_ovf_name, &PartInfo::name);
  for (const PartInfo& member : members.parts) {
    std::string name = normal_member_name(member.name);
    if (!name_of_whole(name).empty()) name = name_of_whole(name);
    if (name.empty() || std::ranges::count(guess.parts, name, &PartInfo::name) != 0) continue;
    // The disks in oVirt's packages have no suffix.
    const bool is_disk = format_by_name(name) != nullptr ||
                         (has_ovf && suffix_of(name).empty() && member.size >= 64 * kKiB);

    guess.parts.push_back({name, File::kUnknownSize, is_disk});
  }
  const auto disks = std::ranges::count(guess.parts, true, &PartInfo::is_disk);
  const auto first = std::ranges::find_if(guess.parts, [&](const PartInfo& part) {
    return part.is_disk && !(has_ovf && is_cd_name(part.name));
  });
  if (first != guess.parts.end() && (has_ovf || (disks == 1 && members.is_complete)))
    guess.main_part = first - guess.parts.begin();
  return guess;
}

}  // namespace diskport
