#include "formats/container/ovf.h"

#include <charconv>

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
constexpr size_t kMaxOvfEntries = 1024;

using Attributes = std::map<std::string, std::string>;

struct TextMember {
  std::string name;
  std::string text;
};

Task<std::vector<TextMember>> read_members_with_suffix(const MemberSet& set,
                                                       std::string_view suffix) {
  std::vector<TextMember> found;
  for (const MemberFile& member : set.members()) {
    if (lower_case(suffix_of(member.name)) != suffix || found.size() == kMaxOvfFiles) continue;
    ByteVector bytes(std::min(member.file->size(), kMaxOvfSize));
    co_await member.file->read(HostOffset(0), bytes);
    found.push_back({member.name, std::string(as_text(bytes))});
  }
  co_return found;
}

struct Envelope {
  void take(const XmlElement& element) {
    const std::string_view name =
        std::string_view(element.path).substr(element.path.rfind('/') + 1);
    if (name == "File" && files.size() < kMaxOvfEntries) {
      Attributes attributes = element.attributes;
      files[attributes["id"]] = attributes;
      // Some of oVirt's disks refer to their file by its name.
      files.emplace(attributes["href"], attributes);
    }
    if (name == "Disk" && disks.size() < kMaxOvfEntries) disks.push_back(element.attributes);
    // A drive refers to its disk as ovf:/disk/ID.
    if (name == "HostResource" && boot_disk.empty() &&
        element.text.find("/disk/") != std::string::npos)
      boot_disk = trimmed(element.text.substr(element.text.rfind('/') + 1));
  }

  std::map<std::string, Attributes> files;  // by their ID
  std::vector<Attributes> disks;
  std::string boot_disk;
};

// A reference is a URL relative to the OVF file. In oVirt's layout it is relative to "images".
std::string find_referenced(const MemberSet& set, const std::string& ovf, const std::string& href) {
  for (const std::string& name : {href, percent_decoded(href), "/images/" + href}) {
    if (set.find(member_named_in(ovf, name)) != nullptr) return member_named_in(ovf, name);
  }
  return member_named_in(ovf, href);
}

void append_ovf_disks(const MemberSet& set, const TextMember& ovf, std::vector<OvfDisk>& disks) {
  Envelope envelope;
  if (!visit_xml(ovf.text, [&](const XmlElement& element) { envelope.take(element); })) {
    return log::warning("{}/{}: it is no valid XML, so the disks are found by their content",
                        set.container().name(), ovf.name);
  }
  const size_t first = disks.size();
  for (Attributes& listed : envelope.disks) {
    // A disk without a file is one that is to be created empty.
    if (listed["fileRef"].empty()) continue;
    Attributes& file = envelope.files[listed["fileRef"]];
    OvfDisk disk{.member = find_referenced(set, ovf.name, file["href"]),
                 .is_chunked = file.contains("chunkSize"),
                 .has_parent = !listed["parentRef"].empty(),
                 .is_image = listed["format"].ends_with("#streamOptimized") ||
                             listed["format"].find("qcow") != std::string::npos};
    const std::string_view size = file["size"];
    std::from_chars(size.begin(), size.end(), disk.file_size);
    disks.insert(listed["diskId"] == envelope.boot_disk ? disks.begin() + first : disks.end(),
                 disk);
  }
}

struct ListedHash {
  std::string manifest;
  std::string algorithm;
  std::string digits;
};

// Takes a line of the form "SHA256(NAME)= HASH", and ignores any other.
void take_manifest_line(const std::string& manifest, std::string_view line,
                        std::map<std::string, ListedHash>& hashes) {
  const size_t opening = line.find('(');
  const size_t closing = line.rfind(')');
  const std::string algorithm = lower_case(trimmed(line.substr(0, opening)));
  if ((algorithm != "sha1" && algorithm != "sha256" && algorithm != "sha512") ||
      closing == std::string_view::npos || closing < opening || hashes.size() == kMaxOvfEntries)
    return;
  const std::string name(line.substr(opening + 1, closing - opening - 1));
  hashes[member_named_in(manifest, name)] = {manifest, algorithm,
                                             lower_case(trimmed(line.substr(line.rfind('=') + 1)))};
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

Task<std::vector<OvfDisk>> read_ovf_disks(const MemberSet& set) {
  const std::vector<TextMember> descriptors = co_await read_members_with_suffix(set, ".ovf");
  std::vector<OvfDisk> disks;
  for (const TextMember& ovf : descriptors) append_ovf_disks(set, ovf, disks);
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
  for (const TextMember& manifest : manifests) {
    for (const std::string_view line : split(manifest.text, "\r\n"))
      take_manifest_line(manifest.name, line, hashes);
  }
  for (const auto& listed : hashes) {
    const MemberFile* member = set.find(listed.first);
    if (which == VerifiedMembers::kData && (member == nullptr || is_ovf_name(listed.first)))
      continue;
    if (member == nullptr) {
      result.corruption("{} lists {}, which is missing", listed.second.manifest, listed.first);
    } else {
      co_await verify_hash(*member, listed.second, result);
    }
  }
}

bool is_ovf_name(const std::string& name) { return lower_case(suffix_of(name)) == ".ovf"; }

}  // namespace diskport
