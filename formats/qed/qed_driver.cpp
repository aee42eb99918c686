#include "formats/qed/qed_driver.h"

#include <nlohmann/json.hpp>

#include "formats/qed/check.h"
#include "formats/qed/edit.h"
#include "formats/qed/recovery.h"
#include "formats/qed/writer.h"
#include "io/base/byte_reader.h"
#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport::qed {
namespace {

class QedLayer final : public Layer {
 public:
  QedLayer(const ImageFiles& files, const OpenContext& context, const Header& header)
      : tables_(files, context, header) {}

  void open_for_writing(TableCheck checked) {
    tables_.guard.protect_all(std::move(checked.metadata), checked.result);
    writer_ = std::make_unique<Writer>(tables_, checked.used_end);
  }

  void keep_reads_off(std::vector<HostRange> metadata) {
    tables_.guard.keep_reads_off(std::move(metadata));
  }

  const std::string& name() const override { return tables_.file->name(); }
  uint64_t size() const override { return tables_.header.image_size; }
  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    return tables_.map(offset, length);
  }
  LayerWriter* writer() override { return writer_.get(); }

 private:
  Tables tables_;
  std::unique_ptr<Writer> writer_;
};

void require_consistent(const File& file, const CheckResult& result) {
  if (result.corruptions == 0) return;
  fail_as<Damage>(
      "{}: it was not closed cleanly and fails the consistency check: {}; {}, or back it up and "
      "{}, which drops invalid entries",
      file.name(), result.messages.front(), Remedy::kCopyOut, Remedy::kRepair);
}

// Cuts off the clusters that a crash leaked at the end of the file, and marks the image clean.
// REQUIRES: an image with kNeedsCheck has passed the check.
Task<> prepare_for_writing(File& file, Header& header, HostOffset used_end) {
  if (header.has(kNeedsCheck)) {
    log::info("{}: it was not closed cleanly, and has passed the consistency check", file.name());
    if (file.is_resizable()) co_await file.resize(used_end.value(), AllocationMode::kSparse);
  }
  if (header.has(kNeedsCheck) || header.autoclear_features != 0) {
    header.features &= ~kNeedsCheck;
    // A writer must clear the autoclear features that it does not know, and none is defined.
    header.autoclear_features = 0;
    co_await write_header(file, header);
  }
}

class QedDriver final : public Driver {
 public:
  QedDriver()
      : Driver({.name = "qed",
                .suffixes = {".qed"},
                .may_be_followed_anywhere = true,
                .can_write = true,
                .can_repair = true,
                .has_journal = true}) {}

  bool recognises(ConstBytes head) const override {
    return ByteReader(head).take<Le32>() == kMagic;
  }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Header header = co_await read_header(*files.file);
    ImageInfo image_info = ImageInfo::of_image(header.image_size);
    image_info.header = header;
    image_info.backing = co_await read_backing_name(*files.file, header);
    image_info.may_refuse_to_open = header.has(kNeedsCheck);
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const Header header = co_await read_header(*files.file);
    info["cluster-size"] = header.cluster_size.value();
    info["dirty-flag"] = header.has(kNeedsCheck);
    info["format-specific"]["type"] = name();
    info["format-specific"]["data"]["table-size"] = header.table_size.value();
  }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    Header header = co_await known_header(files, read_header(*files.file));
    // The specification requires a check only for a dirty image. But QED does not record the size
    // of its file, so if that has been cut short, new clusters would go where old entries still
    // point. An image is therefore always checked before it is written to.
    TableCheck checked;
    // An image is also dirty while it is being written, and a check would then race the writer.
    const bool is_dirty = header.has(kNeedsCheck) && !context.mode.has_other_writer;
    const bool verifies = context.mode.verifies && !context.mode.has_other_writer;
    if (context.mode.writable || is_dirty || verifies)
      checked = co_await check_tables(*files.file, header);
    if (is_dirty && !context.mode.reads_around_damage())
      require_consistent(*files.file, checked.result);
    if (context.mode.writable) co_await prepare_for_writing(*files.file, header, checked.used_end);
    header.image_size = std::max(header.image_size.value(), context.selection.grown_size);
    auto layer = std::make_shared<QedLayer>(files, context, header);
    if (context.mode.writable) {
      layer->open_for_writing(std::move(checked));
    } else if (checked.has_overlapping_table) {
      layer->keep_reads_off(std::move(checked.metadata));
    }
    co_return OpenedParts::of_image(std::move(layer));
  }

  Task<> recover(ImageFiles files, OpenContext context,
                 const JournalContents& journal) const override {
    return recover_image(std::move(files), std::move(context), journal);
  }

  Task<CheckResult> check(File& file, bool repair) const override {
    return check_image(file, repair);
  }

  Task<> create(File& file, CreateOptions create_options) const override {
    return create_image(file, std::move(create_options));
  }

  Task<> prepare_resize(const ImageFiles& files, uint64_t size) const override {
    const Header header = co_await read_header(*files.file);
    require_mappable(header, size, files.file->name());
  }

  Task<> set_backing(File& file, const NamedFile& backing) const override {
    return replace_backing_file(file, backing);
  }

  Task<> set_size(File& file, uint64_t size) const override {
    Header header = co_await read_header(file);
    header.image_size = size;
    co_await write_header(file, header);
  }
};

}  // namespace

const Driver& driver() {
  static const QedDriver instance;
  return instance;
}

}  // namespace diskport::qed
