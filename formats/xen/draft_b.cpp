// Version 1, which no Xen release wrote. The draft's diagrams are lost, so most field widths are
// inferred, and each record's length is held against them.
#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

enum class DraftRecord : uint32_t { kEnd, kPageData, kVcpuInfo, kVcpuContext, kPvInfo, kP2m };

Task<> parse_draft_domain_header(Collector& save, std::endian order) {
  save.in.begin_item();
  Fields fields = co_await save.in.take(8, order, "the domain header");
  const uint32_t as_one_field = Fields(fields).u32();
  save.in.require(as_one_field != 1 && as_one_field != 2,
                  "this is XenServer's prototype of version 1, not draft B");
  const uint64_t architecture = fields.number(2);
  const uint64_t type = fields.number(2);
  const uint64_t page_shift = fields.number(2);
  save.in.require(architecture == 1 && type == 1,
                  "the architecture {} with guest type {} is not x86 PV", architecture, type);
  save.in.require(page_shift >= 12 && page_shift <= 21, "a page shift of {} is impossible",
                  page_shift);
  save.guest.type = "x86 PV";
  save.guest.numbers.page_shift = static_cast<uint32_t>(page_shift);
}

// Returns the record's pages, which count only if its checksum holds.
Task<std::vector<Page>> parse_draft_body(Collector& save, RecordHeader record, std::endian order) {
  SaveReader& in = save.in;
  const HostOffset end = in.position() + record.length;
  const auto require_length = [&](bool holds) {
    in.require(holds, "a draft B record of type {} cannot have {} bytes", record.type,
               record.length);
  };
  std::vector<Page> pages;
  switch (static_cast<DraftRecord>(record.type)) {
    case DraftRecord::kEnd: require_length(record.length == 0); break;
    case DraftRecord::kPageData:
      pages = co_await take_page_data_head(save, record.length, order);
      break;
    case DraftRecord::kVcpuInfo: require_length(record.length == 8); break;
    case DraftRecord::kVcpuContext: {
      require_length(record.length >= 8);
      Fields fields = co_await in.take(8, order, "a VCPU_CONTEXT record");
      co_await save.take_pv_vcpu(fields.u32(), record.length - 8, order);
      break;
    }
    case DraftRecord::kPvInfo: {
      require_length(record.length == 8);
      Fields fields = co_await in.take(8, order, "an X86_PV_INFO record");
      const uint64_t width = fields.number(1);
      const uint64_t levels = fields.number(1);
      in.require((width == 4 || width == 8) && (levels == 3 || levels == 4),
                 "a guest width of {} with {} page table levels is impossible", width, levels);
      break;
    }
    case DraftRecord::kP2m: {
      require_length(record.length >= 16 && record.length % 8 == 0);
      Fields fields = co_await in.take(16, order, "a P2M record");
      const uint64_t first = fields.number(8);
      const uint64_t last = fields.number(8);
      require_length(first <= last && last - first == (record.length - 16) / 8);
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
    Fields options = co_await save.in.take(8, order, "a record's header");
    const bool has_checksum = (options.number(2) & 1) != 0;
    if (has_checksum) save.in.begin_crc();
    const std::vector<Page> pages = co_await parse_draft_body(save, record, order);
    const uint32_t crc = has_checksum ? save.in.end_crc() : 0;
    Fields footer = co_await save.in.take(8, order, "a record's footer");
    if (has_checksum && footer.u32() != crc) {
      save.note_damage(save.in.located("the record fails its CRC-32 checksum"));
    } else {
      co_await save.keep_pages(pages);
    }
    more = static_cast<DraftRecord>(record.type) != DraftRecord::kEnd;
  }
}

}  // namespace diskport::xen
