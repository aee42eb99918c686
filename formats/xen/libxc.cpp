#include <array>

#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

constexpr uint64_t kMaxLibxcBody = 128 * kMiB;  // Xen's own limit
constexpr uint64_t kLibxcImageHeaderSize = 24;
constexpr uint64_t kLibxcDomainHeaderSize = 16;
constexpr uint32_t kDraftBVersion = 1;
constexpr uint32_t kLatestLibxcVersion = 3;
constexpr uint64_t kLibxcIsBigEndian = 1;    // a bit of the image header's options
constexpr uint32_t kPageDataHeaderSize = 8;  // a 32-bit count and 4 reserved bytes

// The body of a record has `fixed` bytes, and then any multiple of `step` more.
struct LibxcRecord {
  enum Type : uint8_t {
    kEnd = 0,
    kPageData = 1,
    kVcpuBasic = 4,
    kHvmContext = 9,
    kVerify = 0xd,
    kCheckpoint = 0xe
  };

  bool allows(uint32_t length) const {
    return length >= fixed && length <= kMaxLibxcBody &&
           (step == 0 ? length == fixed : (length - fixed) % step == 0);
  }

  std::string_view name;
  uint32_t fixed = 0;
  uint32_t step = 0;
  std::string_view vcpu_part{};  // If set, the body becomes the part "vcpu-N-" + this.
};

// A record's type is its index in this table.
constexpr std::array kLibxcRecords{
    LibxcRecord{"END"},
    LibxcRecord{"PAGE_DATA", kPageDataHeaderSize + Collector::kStreamEntries.width,
                Collector::kStreamEntries.width},
    LibxcRecord{"X86_PV_INFO", 8},
    LibxcRecord{"X86_PV_P2M_FRAMES", 8, 8},
    LibxcRecord{"X86_PV_VCPU_BASIC", kVcpuHeaderSize, 1},
    LibxcRecord{"X86_PV_VCPU_EXTENDED", kVcpuHeaderSize, 1, "extended"},
    LibxcRecord{"X86_PV_VCPU_XSAVE", kVcpuHeaderSize, 1, "xsave"},
    LibxcRecord{"SHARED_INFO", kX86PageSize},
    LibxcRecord{"X86_TSC_INFO", 24},
    LibxcRecord{"HVM_CONTEXT", 0, 1},
    LibxcRecord{"HVM_PARAMS", 8, 16},
    LibxcRecord{"TOOLSTACK", 0, 1},
    LibxcRecord{"X86_PV_VCPU_MSRS", kVcpuHeaderSize, 1, "msrs"},
    LibxcRecord{"VERIFY"},
    LibxcRecord{"CHECKPOINT"},
    LibxcRecord{"CHECKPOINT_DIRTY_PFN_LIST", 0, 8},
    LibxcRecord{"STATIC_DATA_END"},
    LibxcRecord{"X86_CPUID_POLICY", 0, 24},
    LibxcRecord{"X86_MSR_POLICY", 0, 16},
};

}  // namespace

Task<std::vector<Page>> take_page_data_head(Collector& save, uint32_t length, std::endian order) {
  Fields fields = co_await save.in.take(kPageDataHeaderSize, order, "a PAGE_DATA record");
  const uint64_t count = fields.u32();
  const uint64_t head_size = kPageDataHeaderSize + (count * Collector::kStreamEntries.width);
  save.in.require(head_size <= length, "a PAGE_DATA record of {} bytes cannot list {} pages",
                  length, count);
  std::vector<Page> pages = co_await save.take_page_list(count, Collector::kStreamEntries, order);
  save.in.require(length == head_size + (pages.size() * save.guest.page_size()),
                  "a PAGE_DATA record's length of {} bytes contradicts its {} pages", length,
                  pages.size());
  co_return pages;
}

Task<> LibxcParser::parse_headers() {
  SaveReader& in = save_.in;
  in.begin_item();
  Fields fields =
      co_await in.take(kLibxcImageHeaderSize, std::endian::big, "the libxc image header");
  in.require(fields.take_text(kLibxcMagic.size()) == kLibxcMagic,
             "the libxc image header is missing");
  const uint32_t version = fields.u32();
  in.require(version >= kDraftBVersion && version <= kLatestLibxcVersion,
             "the libxc stream has the unknown version {}", version);
  order_ = (fields.number(2) & kLibxcIsBigEndian) != 0 ? std::endian::big : std::endian::little;
  is_draft_b_ = version == kDraftBVersion;
  save_.guest.layers.push_back(
      fmt::format("libxc v{}{}", version, is_draft_b_ ? " (draft B)" : ""));
  if (is_draft_b_) co_return;

  in.begin_item();
  fields = co_await in.take(kLibxcDomainHeaderSize, order_, "the libxc domain header");
  const uint32_t type = fields.u32();
  const uint64_t page_shift = fields.number(2);
  fields.number(2);  // reserved
  in.require(type == kLibxcGuestPv || type == kLibxcGuestHvm, "the guest type {} is unknown", type);
  in.require(page_shift == kX86PageShift, "an x86 guest cannot have a page shift of {}",
             page_shift);
  save_.guest.type = type == kLibxcGuestPv ? "x86 PV" : "x86 HVM";
  save_.guest.numbers.xen_major = fields.u32();
  save_.guest.numbers.xen_minor = fields.u32();
}

Task<LibxcParser::Stop> LibxcParser::parse_records() {
  if (is_draft_b_) {
    co_await parse_draft_b(save_, order_);
    co_return Stop::kEnd;
  }
  SaveReader& in = save_.in;
  for (;;) {
    const RecordHeader record = co_await take_record_header(in, order_);
    if (record.type < kLibxcRecords.size()) {
      co_await parse_body(record.type, record.length);
    } else {
      in.require(record.is_optional(), "the mandatory libxc record type {0} ({0:#x}) is unknown",
                 record.type);
      co_await in.skip(record.length, "an optional record");
    }
    co_await skip_padding(in, record.length);
    if (record.type == LibxcRecord::kEnd) co_return Stop::kEnd;
    if (record.type == LibxcRecord::kCheckpoint) co_return Stop::kCheckpoint;
  }
}

Task<> LibxcParser::parse_body(uint32_t type, uint32_t length) {
  SaveReader& in = save_.in;
  const LibxcRecord& record = kLibxcRecords[type];
  in.require(record.allows(length), "the record {} cannot have {} bytes", record.name, length);
  if (type == LibxcRecord::kPageData) {
    std::vector<Page> pages = co_await take_page_data_head(save_, length, order_);
    co_await save_.take_pages(std::move(pages));
  } else if (type == LibxcRecord::kVcpuBasic || !record.vcpu_part.empty()) {
    Fields fields = co_await in.take(kVcpuHeaderSize, order_, record.name);
    const uint32_t vcpu = fields.u32();
    const uint32_t state_size = length - kVcpuHeaderSize;
    if (type == LibxcRecord::kVcpuBasic)
      co_return co_await save_.take_pv_vcpu(vcpu, state_size, order_);
    if (state_size != 0)
      co_await save_.take_part(fmt::format("vcpu-{}-{}", vcpu, record.vcpu_part), state_size);
  } else if (type == LibxcRecord::kHvmContext) {
    co_await save_.take_hvm_context(length, order_);
  } else {
    save_.is_verifying |= type == LibxcRecord::kVerify;
    co_await in.skip(length, record.name);
  }
}

Task<> parse_libxc(Collector& save) {
  LibxcParser parser(save);
  co_await parser.parse_headers();
  for (;;) {
    const LibxcParser::Stop stop = co_await parser.parse_records();
    if (stop == LibxcParser::Stop::kEnd) co_return;
    co_await save.commit_checkpoint();
  }
}

}  // namespace diskport::xen
