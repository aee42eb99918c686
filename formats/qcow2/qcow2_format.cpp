#include "formats/qcow2/qcow2_format.h"

#include <nlohmann/json.hpp>

#include "formats/qcow2/qcow2_image.h"
#include "formats/qcow2/rewrite.h"
#include "io/byte_reader.h"
#include "io/error.h"
#include "io/log.h"

namespace diskport::qcow2 {
namespace {

void require_supported(const File& file, const Header& header, bool writable) {
  const auto refuse = [&](std::string_view feature, std::string_view remedy) {
    fail(ENOTSUP, "{}: it has {}, which is not supported yet; {}", file.name(), feature, remedy);
  };
  if (header.encryption() != Encryption::kNone) refuse("encryption", "use qemu-nbd");
  if (header.has_incompatible(kExternalDataFile)) refuse("an external data file", "use qemu-nbd");
  if (writable && header.has_autoclear(kBitmapsConsistent)) refuse("a bitmap", "pass -r");
}

Task<> prepare_for_writing(File& file, Header& header) {
  if (header.has_incompatible(kCorrupt)) {
    fail(EIO, "{}: it is marked corrupt; pass -r to read it, or run `diskport check --repair`",
         file.name());
  }
  if (const uint64_t known = header.autoclear_features & (kBitmapsConsistent | kRawDataFile);
      known != header.autoclear_features) {
    header.autoclear_features = known;
    co_await write_fields(file, header);
  }
  if (!header.has_incompatible(kDirty)) co_return;
  log::info("{}: it was not closed cleanly; rebuilding its refcounts", file.name());
  Rewrite repair = co_await Rewrite::begin(file, header);
  co_await repair.commit();
  header = repair.header();
}

class Qcow2Format final : public Format {
 public:
  std::string_view name() const override { return "qcow2"; }
  bool recognises(ConstBytes head) const override {
    return ByteReader(head).take<Be32>() == kMagic;
  }

  Task<Outline> outline(File& file) const override {
    const Header header = co_await read_header(file);
    Outline outline = Outline::of_image(header.disk_size());
    outline.backing = header.backing_file();
    co_return outline;
  }

  Task<> describe(File& file, Json& info) const override {
    const Header header = co_await read_header(file);
    info["cluster-size"] = header.cluster_size();
    info["dirty-flag"] = header.has_incompatible(kDirty);
    info["format-specific"]["type"] = name();
    Json& data = info["format-specific"]["data"];
    data["compat"] = header.version == 2 ? "0.10" : "1.1";
    data["compression-type"] = header.compression() == Compression::kZstd ? "zstd" : "zlib";
    data["refcount-bits"] = 1U << header.refcount_order;
    if (header.version == 2) co_return;
    data["lazy-refcounts"] = header.has_lazy_refcounts();
    data["corrupt"] = header.has_incompatible(kCorrupt);
    data["extended-l2"] = header.has_incompatible(kExtendedL2);
  }

  Task<std::vector<OpenPart>> open(Source source) const override {
    Header header = co_await read_header(*source.file);
    require_supported(*source.file, header, source.writable);
    if (source.writable) {
      co_await prepare_for_writing(*source.file, header);
    } else if (header.has_incompatible(kCorrupt)) {
      log::warning("{}: it is marked corrupt, so what it holds may be wrong", source.file->name());
    }
    auto image = std::make_shared<Qcow2Image>(source, std::move(header));
    if (source.writable) co_await image->open_for_writing(*source.cache);
    co_return only_part(std::move(image));
  }
};

}  // namespace

const Format& format() {
  static const Qcow2Format instance;
  return instance;
}

}  // namespace diskport::qcow2
