#include "formats/xen/collector.h"

namespace diskport::xen {
namespace {

constexpr uint64_t kMaxPagesInRecord = 1 << 20;  // Xen writes at most 1,024
constexpr size_t kMaxJournalInMemory = 1 << 16;
constexpr size_t kMaxParts = 4096;
constexpr uint64_t kMaxHvmContextSize = 16 * kMiB;
constexpr uint64_t kMaxPvContextSize = 64 * kKiB;  // A larger one is served but not parsed.
constexpr uint64_t kMaxXenstoreSize = 1 * kMiB;
constexpr size_t kMaxXenstoreKeys = 1024;
constexpr size_t kMaxXenstoreText = 4096;

constexpr size_t kMaxPfnBits = 52;

// Type 0 is an ordinary page, 1 to 4 are page tables, and 9 to 12 are pinned page tables. The types
// above those have no data: they are broken, merely allocated and absent pages.
constexpr uint64_t kPageTypeMask = 0xf;
constexpr uint64_t kLastTableType = 4;
constexpr uint64_t kFirstPinnedTableType = 9;
constexpr uint64_t kLastPinnedTableType = 12;

bool is_defined_page_type(uint64_t type) {
  return type <= kLastTableType || type >= kFirstPinnedTableType;
}
bool has_page_data(uint64_t type) { return type <= kLastPinnedTableType; }

// Returns CR3 from a PV vCPU's context, or nothing if the context has an unknown size. It is a
// guest physical address, because Xen replaces the machine frame with a pfn when it saves.
std::optional<uint64_t> pv_cr3(Fields context) {
  constexpr size_t kCr3Offset32 = 2728;
  constexpr size_t kCr3Offset64 = 5008;
  if (context.remaining() == kPvContextSize64) {
    context.take(kCr3Offset64);
    return context.number(8);
  }
  if (context.remaining() != kPvContextSize32) return std::nullopt;
  context.take(kCr3Offset32);
  // A 32-bit guest's pfn is rotated left, so that addresses over 4 GiB fit in the register.
  return uint64_t{std::rotr(context.u32(), kX86PageShift)} << kX86PageShift;
}

template <typename Map>
void move_into(Map& all, Map& latest) {
  for (auto& [key, value] : latest) all[key] = std::move(value);
  latest.clear();
}

}  // namespace

Task<std::vector<Page>> Collector::take_page_list(uint64_t count, EntryLayout layout,
                                                  std::endian order) {
  in.require(count != 0 && count <= kMaxPagesInRecord, "a list of {} pages is impossible", count);
  Fields entries = co_await in.take(count * layout.width, order, "a list of pages");
  std::vector<Page> pages;
  for (HostOffset next = in.position(); entries.remaining() != 0;) {
    const uint64_t entry = entries.number(layout.width);
    const uint64_t type = (entry >> layout.type_shift) & kPageTypeMask;
    const uint64_t pfn = entry & ((uint64_t{1} << std::min(layout.type_shift, kMaxPfnBits)) - 1);
    in.require(is_defined_page_type(type), "pfn {:#x} has the undefined page type {}", pfn, type);
    if (!has_page_data(type)) continue;
    in.require(pfn < guest.max_pages(), "pfn {:#x} lies past 8 EiB", pfn);
    pages.push_back({pfn, next.value()});
    next += guest.page_size();
  }
  co_return pages;
}

Task<> Collector::take_pages(std::vector<Page> pages) {
  HostRange data;
  const auto failure =
      co_await failure_of(assign(data, in.skip(pages.size() * guest.page_size(), "page data")));
  if (failure) {
    std::erase_if(pages, [this](const Page& page) {
      return !fits(page.offset, guest.page_size(), in.file_size());
    });
  }
  co_await keep_pages(pages);
  if (failure) std::rethrow_exception(failure);
}

Task<> Collector::keep_pages(std::span<const Page> pages) {
  if (is_verifying) co_return;
  journal_.insert(journal_.end(), pages.begin(), pages.end());
  if (journal_.size() < kMaxJournalInMemory) co_return;
  const BlobRef stored = co_await index_.append(bytes_of_array(journal_));
  stored_journal_.push_back(stored);
  journal_.clear();
}

void Collector::add_part(std::string name, HostRange range) {
  guest.parts[std::move(name)] = range;
  in.require(std::max({guest.parts.size(), guest.cr3.size(), committed_.parts.size(),
                       committed_.cr3.size()}) <= kMaxParts,
             "it has over {} vCPUs and emulators", kMaxParts);
}

Task<> Collector::take_part(std::string name, uint64_t length) {
  const HostRange range = co_await in.skip(length, name);
  add_part(name, range);
}

Task<> Collector::take_pv_vcpu(uint32_t vcpu, uint64_t length, std::endian order) {
  const HostRange range{in.position(), length};
  if (length <= kMaxPvContextSize) {
    const Fields context = co_await in.take(length, order, "a vCPU's context");
    has_cpu_state |= !is_all_zero(Fields(context).take(length));
    if (const std::optional<uint64_t> cr3 = pv_cr3(context)) guest.cr3[vcpu] = *cr3;
  } else {
    co_await in.skip(length, "a vCPU's context");
  }
  add_part(fmt::format("vcpu-{}", vcpu), range);
}

// The context is a list of entries, each with a 16-bit code, a 16-bit instance and a 32-bit length.
Task<> Collector::take_hvm_context(uint64_t length, std::endian order) {
  constexpr uint64_t kEndCode = 0;
  constexpr uint64_t kCpuCode = 2;
  constexpr uint64_t kCr3Offset = 672;
  in.require(length <= kMaxHvmContextSize, "an HVM context of {} bytes is impossible", length);
  const HostRange range{in.position(), length};
  Fields entries = co_await in.take(length, order, "the HVM context");
  while (entries.remaining() != 0) {
    const uint64_t code = entries.number(2);
    const auto vcpu = static_cast<uint32_t>(entries.number(2));
    Fields state(entries.take(entries.u32()), order);
    state.take(kCr3Offset);
    const uint64_t cr3 = state.number(8);
    if (code == kEndCode) break;
    if (code == kCpuCode && state.ok()) guest.cr3[vcpu] = cr3;
  }
  has_cpu_state = true;
  add_part("hvm-context", range);
}

Task<> Collector::take_xenstore(uint64_t length) {
  in.require(length <= kMaxXenstoreSize, "{} bytes of xenstore data are too many", length);
  Fields fields = co_await in.take(length, std::endian::little, "xenstore data");
  for (std::string_view rest = fields.take_text(length); !rest.empty();) {
    const size_t key_end = rest.find('\0');
    const size_t value_end =
        key_end == std::string_view::npos ? key_end : rest.find('\0', key_end + 1);
    in.require(value_end <= kMaxXenstoreText &&
                   std::max(guest.xenstore.size(), committed_.xenstore.size()) < kMaxXenstoreKeys,
               "the xenstore data is not a short list of keys and values that each end in NUL");
    guest.xenstore[std::string(rest.substr(0, key_end))] =
        rest.substr(key_end + 1, value_end - key_end - 1);
    rest.remove_prefix(value_end + 1);
  }
}

void Collector::note_damage(std::string_view cause) {
  if (damage_.empty()) damage_ = cause;
}

// The last copy with data wins. A later entry without data does not erase it, as in Xen's restorer.
Task<> Collector::apply(std::span<const Page> pages) {
  for (const Page& page : pages) {
    Le64* entry = co_await map_.entry(page.pfn);
    if (*entry == 0) guest.numbers.pages += 1;
    *entry = page.offset;
    guest.numbers.page_end = std::max(guest.numbers.page_end.value(), page.pfn + 1);
  }
}

Task<> Collector::commit() {
  for (const BlobRef& stored : stored_journal_) {
    const Buffer pages = co_await index_.read(stored);
    co_await apply(array_in<Page>(pages.bytes()));
  }
  co_await apply(journal_);
  stored_journal_.clear();
  journal_.clear();
  committed_.numbers = guest.numbers;
  committed_.type = guest.type;
  committed_.layers = guest.layers;
  move_into(committed_.parts, guest.parts);
  move_into(committed_.cr3, guest.cr3);
  move_into(committed_.xenstore, guest.xenstore);
}

Task<> Collector::commit_checkpoint() {
  guest.numbers.checkpoints += 1;
  has_cpu_state = false;
  return commit();
}

Task<Scan> Collector::finish() {
  if (!has_checkpoint()) co_await commit();
  const ByteVector details = committed_.encode();
  Scan scan;
  scan.map = co_await map_.finish();
  scan.details = co_await index_.append(details);
  scan.damage = damage_;
  co_return scan;
}

}  // namespace diskport::xen
