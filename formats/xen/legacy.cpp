// The format of Xen 4.5 and older. It has no magic and no framing, and its words are as wide as
// those of the toolstack that wrote it.
#include <algorithm>
#include <array>

#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

constexpr int32_t kLowestChunkId = -21;
constexpr int32_t kMaxBatchSize = 1024;

// Padding or other bytes may follow an image, and zeros would parse as a PV guest's checkpoint.
bool starts_with_chunk(ConstBytes bytes) {
  const auto id = static_cast<int32_t>(ByteReader(bytes).take<Le32>().value());
  return !is_all_zero(bytes) && id >= kLowestChunkId && id <= kMaxBatchSize;
}

class LegacyParser {
 public:
  LegacyParser(Collector& save, LegacyTail tail) : save_(save), in_(save.in), tail_(tail) {}

  Task<> parse() {
    co_await parse_preamble();
    co_await parse_chunks_and_tail();
    // Remus repeats the two.
    while (tail_ == LegacyTail::kQemuRecord && !is_last_checkpoint_ && save_.has_cpu_state) {
      const std::string_view next = co_await in_.peek(4 * kKiB);
      if (!starts_with_chunk(as_bytes(next))) break;
      co_await save_.commit_checkpoint();
      co_await parse_chunks_and_tail();
    }
    if (!save_.has_checkpoint() || !save_.has_cpu_state) co_return;
    co_await save_.commit_checkpoint();
    save_.has_cpu_state = true;  // the image has ended well, whatever follows it
  }

 private:
  static constexpr std::endian kOrder = std::endian::little;

  Task<uint64_t> take_u32(std::string_view what) { return in_.take_number(4, kOrder, what); }

  Task<> parse_preamble() {
    in_.begin_item();
    const std::string_view head = co_await in_.peek(16);
    in_.require(!head.starts_with(kLibxcMagic.substr(0, 8)),
                "a legacy image was announced, but this is a newer one");
    word_ = head.size() >= 8 && is_all_zero(as_bytes(head.substr(4, 4))) ? 8 : 4;
    is_pv_ = head.size() >= 2 * word_ && head.substr(word_, word_) == std::string(word_, '\xff');
    save_.guest.layers.push_back(fmt::format("legacy, {}-bit toolstack", 8 * word_));
    save_.guest.type = is_pv_ ? "x86 PV" : "x86 HVM";
    const uint64_t pfns = co_await in_.take_number(word_, kOrder, "the legacy header");
    in_.require(pfns != 0 && pfns <= uint64_t{1} << 28,
                "this is no Xen save: it has no signature, and {} pfns are impossible", pfns);
    if (!is_pv_) co_return;
    co_await in_.skip(word_, "the legacy header");
    co_await parse_extended_info();
    const uint64_t guest_word = context_size_ == 5168 ? 8 : 4;
    co_await in_.skip(divide_up(pfns, 4096 / guest_word) * word_, "the list of P2M frames");
  }

  Task<> parse_extended_info() {
    const uint64_t length = co_await take_u32("the extended info");
    for (const HostOffset end = in_.position() + length; in_.position() < end;) {
      Fields block = co_await in_.take(8, kOrder, "the extended info");
      const std::string id(block.take_text(4));
      uint64_t size = block.u32();
      in_.require(in_.position() + size <= end &&
                      (id == "vcpu" || id == "extv" || (id == "xcnt" && size >= 4)),
                  "the extended info has a bad block \"{}\"", id);
      if (id == "vcpu") context_size_ = size;
      if (id == "extv") extended_size_ = 128;
      if (id == "xcnt") {
        xsave_size_ = co_await take_u32("the extended info");
        size -= 4;
      }
      co_await in_.skip(size, "the extended info");
    }
    in_.require(context_size_ == 5168 || context_size_ == 2800,
                "a vCPU context of {} bytes is unknown", context_size_);
  }

  Task<> parse_chunks_and_tail() {
    for (;;) {
      in_.begin_item();
      const auto id = static_cast<int32_t>(co_await take_u32("a chunk's header"));
      if (id == 0) break;
      if (id < 0) {
        co_await parse_chunk(id);
        continue;
      }
      in_.require(id <= kMaxBatchSize, "a batch of {} pages is impossible", id);
      const Collector::EntryLayout layout{word_, 28};
      std::vector<Page> pages =
          co_await save_.take_page_list(static_cast<uint64_t>(id), layout, kOrder);
      co_await save_.take_pages(std::move(pages));
    }
    if (is_pv_) co_return co_await parse_pv_tail();
    co_await parse_hvm_tail();
  }

  Task<> parse_chunk(int32_t id) {
    constexpr std::array kHvmParameters{-3, -4, -8, -10, -11, -14, -15, -16, -17, -19, -20, -21};
    in_.require(id != -12 && id != -13,
                "the legacy chunk {} holds Remus compression, which is not supported", id);
    in_.require(id != -5 && id != -6,
                "the legacy chunk {} holds tmem pages, which are not supported", id);
    uint64_t length = 0;
    if (id == -1) {
      save_.is_verifying = true;
    } else if (id == -2) {
      co_await parse_online_vcpus();
    } else if (id == -7) {
      length = 20;  // the TSC
    } else if (id == -9) {
      is_last_checkpoint_ = true;
    } else if (id == -18) {
      length = co_await take_u32("toolstack data");
    } else {
      in_.require(std::ranges::count(kHvmParameters, id) != 0, "the legacy chunk {} is unknown",
                  id);
      length = 12;
    }
    co_await in_.skip(length, "a chunk");
  }

  Task<> parse_online_vcpus() {
    const uint64_t highest = co_await take_u32("the list of vCPUs");
    in_.require(highest < 4096, "a vCPU number of {} is impossible", highest);
    Fields fields = co_await in_.take(((highest / 64) + 1) * 8, kOrder, "the list of vCPUs");
    const ConstBytes bitmap = fields.take(fields.remaining());
    online_vcpus_.clear();
    for (uint32_t vcpu = 0; vcpu <= highest; ++vcpu) {
      if (((bitmap[vcpu / 8] >> (vcpu % 8)) & 1) != 0) online_vcpus_.push_back(vcpu);
    }
  }

  Task<> parse_pv_tail() {
    const uint64_t unmapped = co_await take_u32("the list of unmapped pfns");
    co_await in_.skip(unmapped * word_, "the list of unmapped pfns");
    for (const uint32_t vcpu : online_vcpus_) {
      co_await save_.take_pv_vcpu(vcpu, context_size_, kOrder);
      if (extended_size_ != 0)
        co_await save_.take_part(fmt::format("vcpu-{}-extended", vcpu), extended_size_);
      const uint64_t prefix = std::min<uint64_t>(xsave_size_, 16);  // a feature mask and a size
      co_await in_.skip(prefix, "a vCPU's XSAVE state");
      if (xsave_size_ > prefix)
        co_await save_.take_part(fmt::format("vcpu-{}-xsave", vcpu), xsave_size_ - prefix);
    }
    co_await in_.skip(4096, "the shared info page");
  }

  Task<> parse_hvm_tail() {
    constexpr std::string_view kUncounted = "QemuDeviceModelRecord";
    constexpr std::string_view kWhat = "QEMU's record";
    co_await in_.skip(24, "the special pfns");
    const uint64_t context_length = co_await take_u32("the HVM context");
    co_await save_.take_hvm_context(context_length, kOrder);
    if (tail_ == LegacyTail::kInWrapper) co_return;

    in_.begin_item();
    Fields fields = co_await in_.take(kUncounted.size(), kOrder, kWhat);
    const std::string signature(fields.take_text(kUncounted.size()));
    if (signature == kUncounted && tail_ == LegacyTail::kQemuRecord)
      co_return co_await take_rest_as_emulator();
    in_.require(signature == kUncounted || signature == "DeviceModelRecord0002" ||
                    signature == "RemusDeviceModelState",
                "QEMU's record has an unknown signature");
    if (signature == kUncounted) co_await in_.skip(1, kWhat);  // a line feed
    const uint64_t length =
        co_await in_.take_number(4, signature == kUncounted ? std::endian::big : kOrder, kWhat);
    co_await save_.take_part("emulator-0", length);
  }

  Task<> take_rest_as_emulator() {
    const HostOffset start = in_.position();
    for (;;) {
      const std::string_view ahead = co_await in_.peek(64 * kKiB);
      if (ahead.empty()) break;
      co_await in_.skip(ahead.size(), "QEMU's record");
    }
    save_.guest.parts["emulator-0"] = {start, in_.position() - start};
  }

  Collector& save_;
  SaveReader& in_;
  const LegacyTail tail_;
  size_t word_ = 8;
  bool is_pv_ = false;
  bool is_last_checkpoint_ = false;
  uint64_t context_size_ = 0;
  uint64_t extended_size_ = 0;
  uint64_t xsave_size_ = 0;
  std::vector<uint32_t> online_vcpus_{0};
};

}  // namespace

Task<> parse_legacy(Collector& save, LegacyTail tail) {
  LegacyParser parser(save, tail);
  co_await parser.parse();
}

}  // namespace diskport::xen
