#include "formats/container/ovf.h"

#include <algorithm>
#include <charconv>

#include "formats/driver/container_driver.h"
#include "formats/driver/driver.h"
#include "io/base/charset.h"
#include "io/base/log.h"
#include "io/base/parsing.h"
#include "io/base/text.h"
#include "io/base/xml.h"
#include "io/crypto/digest.h"
#include "io/file/read_in_pieces.h"

namespace diskport {
namespace {

constexpr uint64_t kMaxOvfSize = 4 * kMiB;
constexpr size_t kMaxOvfFiles = 16;
constexpr size_t kMaxOvfEntries = 4096;

using Attributes = std::map<std::string, std::string>;

struct TextMember {
  std::string name;
  std::string text;
};

Task<std::vector<TextMember>> read_members_with_suffix(const MemberSet& set,
                                                       std::string_view suffix) {
  std::vector<TextMember> found;
  for (const MemberFile& member : set.members()) {
    if (lower_case(suffix_of(member.name)) != suffix) continue;
    if (found.size() == kMaxOvfFiles || member.file->size() > kMaxOvfSize) {
      fail(EFBIG, "{}: it has over {} {} files, or one of over {}; unpack it, and give a disk",
           set.container().name(), kMaxOvfFiles, suffix, human_size(kMaxOvfSize));
    }
    ByteVector bytes(member.file->size());
    co_await member.file->read(HostOffset(0), bytes);
    found.push_back({member.name, std::string(as_text(bytes))});
  }
  co_return found;
}

struct Envelope {
  void take(const XmlElement& element) {
    const std::string_view name =
        std::string_view(element.path).substr(element.path.rfind('/') + 1);
    if ((name == "File" || name == "Disk" || name == "HostResource") && ++entries > kMaxOvfEntries)
      return;
    if (name == "File") {
      Attributes attributes = element.attributes;
      files[attributes["id"]] = attributes;
      // Some of oVirt's disks refer to their file by its name.
      files.emplace(attributes["href"], attributes);
    }
    if (name == "Disk") disks.push_back(element.attributes);
    // A drive refers to its disk as ovf:/disk/ID.
    if (name == "HostResource" && element.text.find("/disk/") != std::string::npos)
      drives.emplace_back(trimmed(element.text.substr(element.text.rfind('/') + 1)));
  }

  std::map<std::string, Attributes> files;  // by their ID
  std::vector<Attributes> disks;
  std::vector<std::string> drives;  // the IDs of their disks
  size_t entries = 0;
};

// A reference is a URL relative to the OVF file. In oVirt's layout it is relative to "images".
std::string find_referenced(const MemberSet& set, const std::string& ovf, const std::string& href) {
  for (const std::string& name : {href, percent_decoded(href), "/images/" + href}) {
    if (set.find(member_named_in(ovf, name)) != nullptr) return member_named_in(ovf, name);
  }
  return member_named_in(ovf, href);
}

// Returns false, and appends nothing, if the file is not understood.
bool append_ovf_disks(const MemberSet& set, const TextMember& ovf, std::vector<OvfDisk>& disks) {
  Envelope envelope;
  if (!visit_xml(ovf.text, [&](const XmlElement& element) { envelope.take(element); }) ||
      envelope.entries > kMaxOvfEntries)
    return false;
  const auto place_of_drive = [&](Attributes& listed) {
    return std::ranges::find(envelope.drives, listed["diskId"]) - envelope.drives.begin();
  };
  std::multimap<ptrdiff_t, OvfDisk> by_drive;
  for (Attributes& listed : envelope.disks) {
    // A disk without a file is one that is to be created empty.
    if (listed["fileRef"].empty()) continue;
    Attributes& file = envelope.files[listed["fileRef"]];
    const std::string format = lower_case(listed["format"]);
    OvfDisk disk{.member = find_referenced(set, ovf.name, file["href"]),
                 .is_chunked = file.contains("chunkSize"),
                 .has_parent = !listed["parentRef"].empty(),
                 .is_cd = format.find("ecma-119") != std::string::npos || is_cd_name(file["href"]),
                 .is_image = format.ends_with("#streamoptimized") ||
                             format.find("qcow") != std::string::npos};
    const std::string_view size = file["size"];
    std::from_chars(size.begin(), size.end(), disk.file_size);
    by_drive.emplace(place_of_drive(listed), std::move(disk));
  }
  for (const auto& entry : by_drive) disks.push_back(entry.second);
  return true;
}

struct ListedHash {
  std::string manifest;
  std::string algorithm;
  std::string digits;
};

// Takes a line of the form "SHA256(NAME)= HASH". Returns false for any other.
bool take_manifest_line(const std::string& manifest, std::string_view line,
                        std::map<std::string, ListedHash>& hashes) {
  constexpr std::string_view kAlgorithms =
      "md5 sha1 sha-1 sha224 sha256 sha384 sha512 sha-256 sha-512 sha2-224 sha2-256 sha2-384 "
      "sha2-512";
  const size_t opening = line.find('(');
  const size_t closing = line.rfind(')');
  const std::string algorithm = lower_case(trimmed(line.substr(0, opening)));
  if (std::ranges::count(split(kAlgorithms, " "), algorithm) == 0 ||
      closing == std::string_view::npos || closing < opening || hashes.size() == kMaxOvfEntries)
    return false;
  const std::string name(line.substr(opening + 1, closing - opening - 1));
  // Some programs list the manifest itself, though it cannot hold its own hash.
  if (member_named_in(manifest, name) == manifest) return true;
  hashes[member_named_in(manifest, name)] = {manifest, algorithm,
                                             lower_case(trimmed(line.substr(line.rfind('=') + 1)))};
  return true;
}

void take_manifest(const TextMember& manifest, std::map<std::string, ListedHash>& hashes,
                   CheckResult& result) {
  const std::optional<std::string> text = without_byte_order_mark(manifest.text);
  if (!text) return result.corruption("{} is not valid UTF-16", manifest.name);
  for (const std::string_view line : split(*text, "\r\n")) {
    if (trimmed(line).empty() || take_manifest_line(manifest.name, line, hashes)) continue;
    result.corruption("{} has a line that is not of the form SHA256(FILE)= HASH", manifest.name);
    return;
  }
}

// Whether the manifests leave out a member that is large enough to be a disk, or a piece of one.
bool has_unlisted_data(const MemberSet& set, const std::map<std::string, ListedHash>& hashes) {
  return std::ranges::any_of(set.members(), [&](const MemberFile& member) {
    const auto next = hashes.lower_bound(member.name);
    // The names of a member's chunks start with its own.
    const bool is_listed = next != hashes.end() && next->first.starts_with(member.name);
    return !is_listed && !member.is_chunk && !is_ovf_name(member.name) &&
           member.file->size() >= 64 * kKiB;
  });
}

Task<> verify_hash(const MemberFile& member, const ListedHash& listed, CheckResult& result) {
  const Digest digest(listed.algorithm, listed.manifest);
  Digest::Running hash(digest);
  const PieceVisitor add = [&](ConstBytes piece) { hash.add(piece); };
  co_await read_in_pieces(*member.file, HostOffset(0), add);
  if (hex_of(hash.finish().bytes()) != listed.digits)
    result.corruption("{} does not have the hash that {} lists", member.name, listed.manifest);
}

}  // namespace

Task<std::vector<OvfDisk>> read_ovf_disks(const MemberSet& set, bool salvage) {
  const std::vector<TextMember> descriptors = co_await read_members_with_suffix(set, ".ovf");
  std::vector<OvfDisk> disks;
  for (const TextMember& ovf : descriptors) {
    if (append_ovf_disks(set, ovf, disks)) continue;
    const std::string cause = fmt::format("{}/{}: it is no valid XML, or has over {} entries",
                                          set.container().name(), ovf.name, kMaxOvfEntries);
    if (!salvage) {
      fail_as<DamagedArchive>("{}; use another copy, or {} to find the disks by their content",
                              cause, Remedy::kSalvage);
    }
    log::warning("{}, so the disks are found by their content", cause);
  }
  std::ranges::stable_partition(disks, std::not_fn(&OvfDisk::is_cd));
  co_return disks;
}

Task<> verify_members(const MemberSet& set, VerifiedMembers which, CheckResult& result) {
  for (const MemberFile& member : set.members()) {
    if (!member.crc) continue;
    const uint32_t crc = co_await crc32_of_file(*member.file, HostOffset(0));
    if (crc != *member.crc) result.corruption("{} fails its CRC", member.name);
  }
  const std::vector<TextMember> manifests = co_await read_members_with_suffix(set, ".mf");
  std::map<std::string, ListedHash> hashes;
  for (const TextMember& manifest : manifests) take_manifest(manifest, hashes, result);
  // A member that is listed and missing may be there under another name.
  const bool may_be_dropped = !has_unlisted_data(set, hashes);
  for (const auto& listed : hashes) {
    const MemberFile* member = set.find(listed.first);
    if (which == VerifiedMembers::kData &&
        ((member == nullptr && may_be_dropped) || is_ovf_name(listed.first)))
      continue;
    if (member == nullptr) {
      result.corruption("{} lists {}, which is missing", listed.second.manifest, listed.first);
    } else {
      co_await verify_hash(*member, listed.second, result);
    }
  }
}

const Driver& loose_ovf_driver() {
  class LooseOvfDriver final : public ContainerDriver {
   public:
    LooseOvfDriver() : ContainerDriver("ovf", {".ovf"}) {}
    Task<MemberList> list_members(ImageFiles /*files*/) const override {
      MemberList list;
      list.is_complete = false;
      co_return list;
    }
  };
  static const LooseOvfDriver driver;
  return driver;
}

Task<std::vector<OvfReference>> read_ovf_references(const MemberSet& set) {
  const std::vector<TextMember> descriptors = co_await read_members_with_suffix(set, ".ovf");
  std::vector<OvfReference> references;
  for (const TextMember& ovf : descriptors) {
    Envelope envelope;
    if (!visit_xml(ovf.text, [&](const XmlElement& element) { envelope.take(element); }))
      fail_as<DamagedArchive>("{}: it is no valid XML; use another copy, or give a disk",
                              set.container().name());
    for (auto& [key, file] : envelope.files) {
      if (key == file["href"]) references.push_back({key, file.contains("chunkSize")});
    }
  }
  co_return references;
}

bool is_ovf_name(const std::string& name) { return lower_case(suffix_of(name)) == ".ovf"; }
bool is_cd_name(const std::string& name) { return lower_case(suffix_of(name)) == ".iso"; }

}  // namespace diskport
