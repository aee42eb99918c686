// Version 1 of the libxc stream, as in draft B of its specification. No Xen release wrote it. Most
// of the draft's diagrams are lost, so most field widths are inferred, and each record's length is
// checked against them.
#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

enum class DraftRecord : uint32_t { kEnd, kPageData, kVcpuInfo, kVcpuContext, kPvInfo, kP2m };

constexpr uint64_t kDraftDomainHeaderSize = 8;
constexpr uint64_t kDraftArchitectureX86 = 1;
constexpr uint64_t kDraftGuestPv = 1;

// Each record has options after the usual header, and a footer with a CRC-32 after its padding.
constexpr uint64_t kDraftOptionsSize = 8;
constexpr uint64_t kDraftHasChecksum = 1;
constexpr uint64_t kDraftFooterSize = 8;

constexpr uint32_t kDraftVcpuInfoSize = 8;
constexpr uint32_t kDraftPvInfoSize = 8;
constexpr uint32_t kDraftP2mHeaderSize = 16;  // the first pfn, and one past the last
constexpr uint32_t kDraftP2mEntrySize = 8;

Task<> parse_draft_domain_header(Collector& save, std::endian order) {
  save.in.begin_item();
  Fields fields = co_await save.in.take(kDraftDomainHeaderSize, order, "the domain header");
  // XenServer's prototype also says version 1, but has a 32-bit guest type here like version 2.
  const uint32_t prototype_type = Fields(fields).u32();
  save.in.require(prototype_type != kLibxcGuestPv && prototype_type != kLibxcGuestHvm,
                  "this is XenServer's prototype of version 1, not draft B");
  const uint64_t architecture = fields.number(2);
  const uint64_t type = fields.number(2);
  const uint64_t page_shift = fields.number(2);
  save.in.require(architecture == kDraftArchitectureX86 && type == kDraftGuestPv,
                  "the architecture {} with guest type {} is not x86 PV", architecture, type);
  save.in.require(page_shift >= kX86PageShift && page_shift <= kMaxPageShift,
                  "a page shift of {} is impossible", page_shift);
  save.guest.type = "x86 PV";
  save.guest.numbers.page_shift = static_cast<uint32_t>(page_shift);
}

// Returns the record's pages, which the caller keeps only if the checksum is right.
Task<std::vector<Page>> parse_draft_body(Collector& save, RecordHeader record, std::endian order) {
  SaveReader& in = save.in;
  const HostOffset end = in.position() + record.length;
  const auto require_length = [&](bool is_valid) {
    in.require(is_valid, "a draft B record of type {} cannot have {} bytes", record.type,
               record.length);
  };
  std::vector<Page> pages;
  switch (static_cast<DraftRecord>(record.type)) {
    case DraftRecord::kEnd: require_length(record.length == 0); break;
    case DraftRecord::kPageData:
      pages = co_await take_page_data_head(save, record.length, order);
      break;
    case DraftRecord::kVcpuInfo: require_length(record.length == kDraftVcpuInfoSize); break;
    case DraftRecord::kVcpuContext: {
      require_length(record.length >= kVcpuHeaderSize);
      Fields fields = co_await in.take(kVcpuHeaderSize, order, "a VCPU_CONTEXT record");
      co_await save.take_pv_vcpu(fields.u32(), record.length - kVcpuHeaderSize, order);
      break;
    }
    case DraftRecord::kPvInfo: {
      require_length(record.length == kDraftPvInfoSize);
      Fields fields = co_await in.take(kDraftPvInfoSize, order, "an X86_PV_INFO record");
      const uint64_t width = fields.number(1);
      const uint64_t levels = fields.number(1);
      in.require((width == 4 || width == 8) && (levels == 3 || levels == 4),
                 "a guest width of {} with {} page table levels is impossible", width, levels);
      break;
    }
    case DraftRecord::kP2m: {
      require_length(record.length >= kDraftP2mHeaderSize &&
                     record.length % kDraftP2mEntrySize == 0);
      Fields fields = co_await in.take(kDraftP2mHeaderSize, order, "a P2M record");
      const uint64_t first_pfn = fields.number(8);
      const uint64_t end_pfn = fields.number(8);
      require_length(first_pfn <= end_pfn &&
                     end_pfn - first_pfn ==
                         (record.length - kDraftP2mHeaderSize) / kDraftP2mEntrySize);
      break;
    }
    default: in.require(false, "the draft B record type {0} ({0:#x}) is unknown", record.type);
  }
  co_await in.skip(end - in.position(), "a record's body");
  co_await skip_padding(in, record.length);
  co_return pages;
}

}  // namespace

Task<> parse_draft_b(Collector& save, std::endian order) {
  co_await parse_draft_domain_header(save, order);
  for (bool more = true; more;) {
    const RecordHeader record = co_await take_record_header(save.in, order);
    Fields options = co_await save.in.take(kDraftOptionsSize, order, "a record's header");
    const bool has_checksum = (options.number(2) & kDraftHasChecksum) != 0;
    if (has_checksum) save.in.begin_crc();
    const std::vector<Page> pages = co_await parse_draft_body(save, record, order);
    const uint32_t crc = has_checksum ? save.in.end_crc() : 0;
    Fields footer = co_await save.in.take(kDraftFooterSize, order, "a record's footer");
    if (has_checksum && footer.u32() != crc) {
      save.note_damage(save.in.located("the record fails its CRC-32 checksum"));
    } else {
      co_await save.keep_pages(pages);
    }
    more = static_cast<DraftRecord>(record.type) != DraftRecord::kEnd;
  }
}

}  // namespace diskport::xen
