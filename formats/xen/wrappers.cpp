// The headers that toolstacks put around a stream, and the signatures by which they are known.
#include <algorithm>
#include <array>

#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

using namespace std::string_view_literals;
using enum std::endian;

Task<> parse_xl(Collector& save) {
  constexpr uint32_t kConfigIsJson = 1;
  constexpr uint32_t kHasLibxlStream = 2;
  constexpr uint32_t kLittleEndianMark = 0x01020304;
  constexpr uint32_t kBigEndianMark = 0x04030201;
  constexpr uint64_t kFieldsSize = 3 * sizeof(uint32_t);
  const uint64_t mark = co_await save.in.take_number(4, little, "the xl header");
  save.in.require(mark == kLittleEndianMark || mark == kBigEndianMark,
                  "the xl header's byte-order mark is wrong");
  const std::endian order = mark == kLittleEndianMark ? little : big;
  Fields fields = co_await save.in.take(kFieldsSize, order, "the xl header");
  const uint32_t mandatory = fields.u32();
  fields.u32();  // optional flags
  uint64_t optional_length = fields.u32();
  save.in.require((mandatory & ~(kConfigIsJson | kHasLibxlStream)) == 0,
                  "the xl header has the unknown mandatory flags {:#x}", mandatory);
  if (optional_length != 0) {
    const uint64_t config_length = co_await save.in.take_number(4, order, "the xl header");
    save.in.require(sizeof(uint32_t) + config_length <= optional_length,
                    "the configuration is longer than the xl header");
    co_await save.take_part("config", config_length);
    optional_length -= sizeof(uint32_t) + config_length;
  }
  co_await save.in.skip(optional_length, "the xl header");
  if ((mandatory & kHasLibxlStream) != 0) co_return co_await parse_libxl(save);
  co_await parse_legacy(save, LegacyTail::kQemuRecord);
}

Task<> parse_libvirt(Collector& save) {
  constexpr uint64_t kSizeAfterMagic = 48;
  constexpr uint32_t kLegacyVersion = 1;
  constexpr uint32_t kLibxlVersion = 2;
  Fields fields = co_await save.in.take(kSizeAfterMagic, little, "the libvirt header");
  const uint32_t version = fields.u32();
  const uint32_t xml_length = fields.u32();
  save.in.require((version == kLegacyVersion || version == kLibxlVersion) && xml_length != 0,
                  "the libvirt header has version {} and {} bytes of XML", version, xml_length);
  co_await save.take_part("config", xml_length);
  if (version == kLibxlVersion) co_return co_await parse_libxl(save);
  co_await parse_legacy(save, LegacyTail::kQemuRecord);
}

enum class XenopsdSection : uint64_t {
  kMetadata = 0x000f,
  kLibxc = 0x00f0,
  kLibxl = 0x00f1,
  kLegacy = 0x00f2,
  kQemu = 0x0f00,
  kUpstreamQemu = 0x0f01,
  kVgpu = 0x0f10,
  kUefiVariables = 0x0f11,
  kOldVtpm = 0x0f12,
  kVtpm = 0x0f13,
  kEnd = 0xffff,
};

// A section that holds a stream does not record its length, so only parsing finds its end.
Task<> parse_xenopsd(Collector& save) {
  using enum XenopsdSection;
  constexpr uint64_t kSectionHeaderSize = 16;
  bool has_stream = false;
  for (;;) {
    save.in.begin_item();
    Fields fields = co_await save.in.take(kSectionHeaderSize, little, "a xenopsd section's header");
    const uint64_t type = fields.number(8);
    const uint64_t length = fields.number(8);
    const auto section = static_cast<XenopsdSection>(type);
    if (section == kLibxc || section == kLibxl || section == kLegacy)
      save.in.require(!std::exchange(has_stream, true), "it holds a second guest");
    switch (section) {
      case kMetadata: co_await save.take_part("config", length); break;
      case kLibxc: co_await parse_libxc(save); break;
      case kLibxl: co_await parse_libxl(save); break;
      case kLegacy: co_await parse_legacy(save, LegacyTail::kInWrapper); break;
      case kQemu:
      case kUpstreamQemu: co_await save.take_part("emulator-0", length); break;
      case kUefiVariables: co_await save.take_part("uefi-variables", length); break;
      case kOldVtpm:
      case kVtpm: co_await save.take_part("vtpm", length); break;
      case kEnd: co_return save.in.require(has_stream, "it ends without a guest");
      default:
        save.in.require(section != kVgpu, "it has vGPU state, whose length is not recorded");
        save.in.require(false, "the xenopsd section type {:#x} is unknown", type);
    }
  }
}

Task<> parse_old_xenserver(Collector& save) {
  return parse_legacy(save, LegacyTail::kXenServerRecord);
}

Task<> parse_xend(Collector& save) {
  const uint64_t config_length = co_await save.in.take_number(4, big, "the xend header");
  co_await save.take_part("config", config_length);
  co_await parse_legacy(save, LegacyTail::kQemuRecord);
}

struct Signature {
  std::string_view magic;
  std::string_view wrapper;  // empty for a bare stream, which reads its own magic
  Task<> (*parse)(Collector&);
};

constexpr std::array kSignatures{
    Signature{"Xen saved domain, xl format\n \0 \r"sv, "xl", parse_xl},
    Signature{"libvirt-xml\n \0 \r"sv, "libvirt", parse_libvirt},
    Signature{"XenSavedDomv2-\n", "xenopsd", parse_xenopsd},
    Signature{"XenSavedDomain\n", "old XenServer", parse_old_xenserver},
    Signature{"LinuxGuestRecord", "xend", parse_xend},
    Signature{kLibxlMagic, "", parse_libxl},
    Signature{kLibxcMagic, "", parse_libxc},
};

constexpr uint64_t kLongestSignature = 32;

const Signature* find_signature(std::string_view head) {
  const auto* found = std::ranges::find_if(
      kSignatures, [head](const Signature& known) { return head.starts_with(known.magic); });
  return found == kSignatures.end() ? nullptr : found;
}

}  // namespace

bool starts_with_signature(std::string_view head) { return find_signature(head) != nullptr; }

Task<> parse_save(Collector& save) {
  const std::string_view head = co_await save.in.peek(kLongestSignature);
  const Signature* signature = find_signature(head);
  if (signature != nullptr && !signature->wrapper.empty()) {
    save.guest.layers.emplace_back(signature->wrapper);
    co_await save.in.skip(signature->magic.size(), "the signature");
  }
  Task<> parsing =
      signature != nullptr ? signature->parse(save) : parse_legacy(save, LegacyTail::kQemuRecord);
  co_await parsing;
  // Zeros parse as the end of any of these formats, so zeroed bytes could pass for the end of the
  // save. An end is believed only if CPU state came before it, or if the file ends soon after it.
  const std::string_view rest = co_await save.in.peek(kSectorSize);
  save.in.require(save.has_cpu_state || rest.size() < kSectorSize,
                  "zeros stand where the next record should be");
}

}  // namespace diskport::xen
