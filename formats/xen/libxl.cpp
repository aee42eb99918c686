#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

enum class LibxlRecord : uint32_t {
  kEnd = 0,
  kLibxcContext = 1,
  kEmulatorXenstore = 2,
  kEmulatorContext = 3,
  kCheckpointEnd = 4,
  kCheckpointState = 5,
};

class LibxlParser {
 public:
  explicit LibxlParser(Collector& save) : save_(save), in_(save.in), libxc_(save) {}

  Task<> parse() {
    co_await parse_header();
    for (;;) {
      const RecordHeader record = co_await take_record_header(in_, order_);
      if (static_cast<LibxlRecord>(record.type) == LibxlRecord::kEnd) {
        in_.require(record.length == 0, "the libxl END record has a body");
        in_.require(libxc_stop_ == LibxcParser::Stop::kEnd || save_.has_checkpoint(),
                    "the libxl stream ends without a whole guest");
        co_return;
      }
      co_await parse_body(record);
      co_await skip_padding(in_, record.length);
    }
  }

 private:
  Task<> parse_header() {
    constexpr uint64_t kHeaderSize = 16;
    constexpr uint32_t kVersion = 2;
    constexpr uint32_t kBigEndian = 1;
    constexpr uint32_t kFromLegacy = 2;
    in_.begin_item();
    Fields fields = co_await in_.take(kHeaderSize, std::endian::big, "the libxl header");
    in_.require(fields.take_text(kLibxlMagic.size()) == kLibxlMagic, "the libxl header is missing");
    const uint32_t version = fields.u32();
    const uint32_t options = fields.u32();
    in_.require(version == kVersion, "the libxl stream has the unknown version {}", version);
    order_ = (options & kBigEndian) != 0 ? std::endian::big : std::endian::little;
    save_.guest.layers.emplace_back((options & kFromLegacy) != 0 ? "libxl v2, converted from legacy"
                                                                 : "libxl v2");
  }

  Task<> parse_body(RecordHeader record) {
    switch (static_cast<LibxlRecord>(record.type)) {
      case LibxlRecord::kLibxcContext:
        in_.require(record.length == 0 && !libxc_stop_,
                    "a LIBXC_CONTEXT record has a body, or comes twice");
        co_await libxc_.parse_headers();
        libxc_stop_ = co_await libxc_.parse_records();
        break;
      case LibxlRecord::kEmulatorXenstore:
      case LibxlRecord::kEmulatorContext: co_await parse_emulator(record); break;
      case LibxlRecord::kCheckpointEnd:
        in_.require(record.length == 0 && libxc_stop_ == LibxcParser::Stop::kCheckpoint,
                    "a CHECKPOINT_END record has a body, or follows no checkpoint");
        co_await save_.commit_checkpoint();
        co_await skip_checkpoint_state();
        libxc_stop_ = co_await libxc_.parse_records();
        break;
      case LibxlRecord::kCheckpointState:
        co_await in_.skip(record.length, "a CHECKPOINT_STATE record");
        break;
      default:
        in_.require(record.is_optional(), "the mandatory libxl record type {0} ({0:#x}) is unknown",
                    record.type);
        co_await in_.skip(record.length, "an optional record");
    }
  }

  Task<> parse_emulator(RecordHeader record) {
    constexpr uint32_t kSubHeaderSize = 8;
    in_.require(record.length >= kSubHeaderSize,
                "an emulator record is shorter than its sub-header");
    Fields fields = co_await in_.take(kSubHeaderSize, order_, "an emulator record");
    fields.u32();  // which emulator it is
    const uint32_t index = fields.u32();
    if (static_cast<LibxlRecord>(record.type) == LibxlRecord::kEmulatorXenstore) {
      co_await save_.take_xenstore(record.length - kSubHeaderSize);
    } else {
      co_await save_.take_part(fmt::format("emulator-{}", index), record.length - kSubHeaderSize);
    }
  }

  // libxl and libxc use the same type numbers for different records. After a checkpoint the libxc
  // stream resumes, except that COLO first sends one libxl CHECKPOINT_STATE record.
  Task<> skip_checkpoint_state() {
    const std::string_view next = co_await in_.peek(sizeof(LibxlRecord));
    if (static_cast<LibxlRecord>(Fields(as_bytes(next), order_).u32()) !=
        LibxlRecord::kCheckpointState)
      co_return;
    const RecordHeader record = co_await take_record_header(in_, order_);
    co_await in_.skip(align_up(record.length, kRecordAlignment), "a CHECKPOINT_STATE record");
  }

  Collector& save_;
  SaveReader& in_;
  LibxcParser libxc_;
  std::optional<LibxcParser::Stop> libxc_stop_;
  std::endian order_ = std::endian::little;
};

}  // namespace

Task<> parse_libxl(Collector& save) {
  LibxlParser parser(save);
  co_await parser.parse();
}

}  // namespace diskport::xen
