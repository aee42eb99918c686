// The format of Xen 4.5 and older. It has no magic and no framing, and its words are as wide as
// those of the toolstack that wrote it.
#include <algorithm>
#include <array>

#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

// A chunk starts with a signed 32-bit ID. A positive one is the number of entries in a batch of
// pages. Zero ends the chunks, and the tail follows.
constexpr int32_t kMaxBatchSize = 1024;
constexpr int32_t kEndOfChunks = 0;
constexpr int32_t kVerifyModeChunk = -1;
constexpr int32_t kOnlineVcpusChunk = -2;
constexpr int32_t kTmemChunk = -5;
constexpr int32_t kTmemExtraChunk = -6;
constexpr int32_t kTscChunk = -7;
constexpr int32_t kLastCheckpointChunk = -9;
constexpr int32_t kCompressedDataChunk = -12;
constexpr int32_t kEnableCompressionChunk = -13;
constexpr int32_t kToolstackChunk = -18;
// Each of these holds one HVM parameter. None of them matters for reading the memory.
constexpr std::array kHvmParameterChunks{-3, -4, -8, -10, -11, -14, -15, -16, -17, -19, -20, -21};
constexpr int32_t kLowestChunkId = kHvmParameterChunks.back();

constexpr uint64_t kTscChunkSize = 20;
constexpr uint64_t kHvmParameterChunkSize = 12;

// A batch's entries have the page type in bits 28 to 31, even where words have 64 bits.
constexpr size_t kLegacyPfnBits = 28;
constexpr uint64_t kMaxLegacyVcpus = 4096;

constexpr uint64_t kInfoBlockHeaderSize = 8;  // a 4-letter ID and a 32-bit size
constexpr uint64_t kExtendedContextSize = 128;
constexpr uint64_t kXsaveHeaderSize = 16;                    // a feature mask and a size
constexpr uint64_t kSpecialPfnsSize = 3 * sizeof(uint64_t);  // ioreq, buffered ioreq and xenstore

// Returns whether another checkpoint seems to start here. Padding or other bytes may follow an
// image, and zeros have to be ruled out because they would parse as a PV guest's checkpoint.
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
    // Remus, Xen's replication, repeats the chunks and the tail for each checkpoint.
    while (tail_ == LegacyTail::kQemuRecord && !is_last_checkpoint_ && save_.has_cpu_state) {
      const std::string_view next = co_await in_.peek(4 * kKiB);
      if (!starts_with_chunk(as_bytes(next))) break;
      co_await save_.commit_checkpoint();
      co_await parse_chunks_and_tail();
    }
    if (!save_.has_checkpoint() || !save_.has_cpu_state) co_return;
    co_await save_.commit_checkpoint();
    save_.has_cpu_state = true;  // This tells parse_save() that the end was a real one.
  }

 private:
  static constexpr std::endian kOrder = std::endian::little;

  Task<uint64_t> take_u32(std::string_view what) { return in_.take_number(4, kOrder, what); }

  Task<> parse_preamble() {
    in_.begin_item();
    const std::string_view head = co_await in_.peek(2 * sizeof(uint64_t));
    // A libxc stream starts with eight bytes of 0xff, which a legacy image never does.
    in_.require(!head.starts_with(kLibxcMagic.substr(0, sizeof(uint64_t))),
                "a legacy image was announced, but this is a newer one");
    // The first word is the number of pfns, so its upper half is zero if it has 64 bits. The second
    // word is all ones only for a PV guest.
    word_size_ = head.size() >= 8 && is_all_zero(as_bytes(head.substr(4, 4))) ? 8 : 4;
    is_pv_ = head.size() >= 2 * word_size_ &&
             head.substr(word_size_, word_size_) == std::string(word_size_, '\xff');
    save_.guest.layers.push_back(fmt::format("legacy, {}-bit toolstack", 8 * word_size_));
    save_.guest.type = is_pv_ ? "x86 PV" : "x86 HVM";
    const uint64_t pfns = co_await in_.take_number(word_size_, kOrder, "the legacy header");
    in_.require(pfns != 0 && pfns <= uint64_t{1} << kLegacyPfnBits,
                "this is no Xen save: it has no signature, and {} pfns are impossible", pfns);
    if (!is_pv_) co_return;
    co_await in_.skip(word_size_, "the legacy header");
    co_await parse_extended_info();
    // The guest's P2M table has one of the guest's words for each pfn. The image lists its pages.
    const uint64_t guest_word_size = context_size_ == kPvContextSize64 ? 8 : 4;
    co_await in_.skip(divide_up(pfns, kX86PageSize / guest_word_size) * word_size_,
                      "the list of P2M frames");
  }

  // The blocks of the extended info say how much state each vCPU has in a PV guest's tail.
  Task<> parse_extended_info() {
    const uint64_t length = co_await take_u32("the extended info");
    for (const HostOffset end = in_.position() + length; in_.position() < end;) {
      Fields block = co_await in_.take(kInfoBlockHeaderSize, kOrder, "the extended info");
      const std::string id(block.take_text(4));
      uint64_t size = block.u32();
      in_.require(in_.position() + size <= end &&
                      (id == "vcpu" || id == "extv" || (id == "xcnt" && size >= sizeof(uint32_t))),
                  "the extended info has a bad block \"{}\"", id);
      if (id == "vcpu") context_size_ = size;
      if (id == "extv") extended_size_ = kExtendedContextSize;
      if (id == "xcnt") {
        xsave_size_ = co_await take_u32("the extended info");
        size -= sizeof(uint32_t);
      }
      co_await in_.skip(size, "the extended info");
    }
    in_.require(context_size_ == kPvContextSize64 || context_size_ == kPvContextSize32,
                "a vCPU context of {} bytes is unknown", context_size_);
  }

  Task<> parse_chunks_and_tail() {
    for (;;) {
      in_.begin_item();
      const auto id = static_cast<int32_t>(co_await take_u32("a chunk's header"));
      if (id == kEndOfChunks) break;
      if (id < 0) {
        co_await parse_chunk(id);
        continue;
      }
      in_.require(id <= kMaxBatchSize, "a batch of {} pages is impossible", id);
      const Collector::EntryLayout layout{word_size_, kLegacyPfnBits};
      std::vector<Page> pages =
          co_await save_.take_page_list(static_cast<uint64_t>(id), layout, kOrder);
      co_await save_.take_pages(std::move(pages));
    }
    if (is_pv_) co_return co_await parse_pv_tail();
    co_await parse_hvm_tail();
  }

  Task<> parse_chunk(int32_t id) {
    in_.require(id != kCompressedDataChunk && id != kEnableCompressionChunk,
                "the legacy chunk {} holds Remus compression, which is not supported", id);
    in_.require(id != kTmemChunk && id != kTmemExtraChunk,
                "the legacy chunk {} holds tmem pages, which are not supported", id);
    uint64_t length = 0;
    if (id == kVerifyModeChunk) {
      save_.is_verifying = true;
    } else if (id == kOnlineVcpusChunk) {
      co_await parse_online_vcpus();
    } else if (id == kTscChunk) {
      length = kTscChunkSize;
    } else if (id == kLastCheckpointChunk) {
      is_last_checkpoint_ = true;
    } else if (id == kToolstackChunk) {
      length = co_await take_u32("toolstack data");
    } else {
      in_.require(std::ranges::count(kHvmParameterChunks, id) != 0,
                  "the legacy chunk {} is unknown", id);
      length = kHvmParameterChunkSize;
    }
    co_await in_.skip(length, "a chunk");
  }

  Task<> parse_online_vcpus() {
    const uint64_t highest = co_await take_u32("the list of vCPUs");
    in_.require(highest < kMaxLegacyVcpus, "a vCPU number of {} is impossible", highest);
    const uint64_t bitmap_size = divide_up(highest + 1, 64) * sizeof(uint64_t);
    Fields fields = co_await in_.take(bitmap_size, kOrder, "the list of vCPUs");
    const ConstBytes bitmap = fields.take(fields.remaining());
    online_vcpus_.clear();
    for (uint32_t vcpu = 0; vcpu <= highest; ++vcpu) {
      if (((bitmap[vcpu / 8] >> (vcpu % 8)) & 1) != 0) online_vcpus_.push_back(vcpu);
    }
  }

  Task<> parse_pv_tail() {
    const uint64_t unmapped = co_await take_u32("the list of unmapped pfns");
    co_await in_.skip(unmapped * word_size_, "the list of unmapped pfns");
    for (const uint32_t vcpu : online_vcpus_) {
      co_await save_.take_pv_vcpu(vcpu, context_size_, kOrder);
      if (extended_size_ != 0)
        co_await save_.take_part(fmt::format("vcpu-{}-extended", vcpu), extended_size_);
      const uint64_t prefix = std::min(xsave_size_, kXsaveHeaderSize);
      co_await in_.skip(prefix, "a vCPU's XSAVE state");
      if (xsave_size_ > prefix)
        co_await save_.take_part(fmt::format("vcpu-{}-xsave", vcpu), xsave_size_ - prefix);
    }
    co_await in_.skip(kX86PageSize, "the shared info page");
  }

  Task<> parse_hvm_tail() {
    // With this signature, Xen stores no length and QEMU's state goes on to the end of the file.
    // Old XenServer follows it with a line feed and a big-endian length.
    constexpr std::string_view kUncounted = "QemuDeviceModelRecord";
    constexpr std::string_view kWhat = "QEMU's record";
    co_await in_.skip(kSpecialPfnsSize, "the special pfns");
    const uint64_t context_length = co_await take_u32("the HVM context");
    co_await save_.take_hvm_context(context_length, kOrder);
    if (tail_ == LegacyTail::kInWrapper) co_return;

    in_.begin_item();
    Fields fields = co_await in_.take(kUncounted.size(), kOrder, kWhat);
    const std::string signature(fields.take_text(kUncounted.size()));
    if (signature == kUncounted && tail_ == LegacyTail::kQemuRecord)
      co_return co_await take_emulator_to_end_of_file();
    in_.require(signature == kUncounted || signature == "DeviceModelRecord0002" ||
                    signature == "RemusDeviceModelState",
                "QEMU's record has an unknown signature");
    if (signature == kUncounted) co_await in_.skip(1, kWhat);  // a line feed
    const std::endian order = signature == kUncounted ? std::endian::big : kOrder;
    const uint64_t length = co_await in_.take_number(4, order, kWhat);
    co_await save_.take_part("emulator-0", length);
  }

  Task<> take_emulator_to_end_of_file() {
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
  size_t word_size_ = 8;  // the toolstack's, which may differ from the guest's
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
