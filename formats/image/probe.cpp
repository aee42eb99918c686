#include "formats/image/probe.h"

#include <algorithm>

#include "formats/image/datastores.h"
#include "formats/image/member_names.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/base/error.h"
#include "io/stream/sequential_stream.h"

namespace diskport {
namespace {

std::string outer_suffix(const Location& location) {
  return location.is_range() ? "" : suffix_of(location.name());
}

// A guest can make its raw disk start like a compressed stream. So a file that the user calls raw
// counts as compressed only if its suffix says so too.
const StreamCodec* codec_of(const Location& location, ConstBytes head, const std::string& format) {
  const StreamCodec* codec = recognise_stream(head);
  if (codec != nullptr && format == raw_driver().name() &&
      suffix_of(location.name()) != codec->suffix())
    return nullptr;
  return codec;
}

void refuse_if_datastore(const Location& directory) {
  const std::vector<std::string> snapshots = snapshots_in(directory);
  if (snapshots.empty()) return;
  fail(EISDIR, "{0}: it is a whole datastore; give one of its snapshots, such as {0}/{1}{2}/",
       directory.name(), content_prefix_of(directory), snapshots.back());
}

// Sets the codec, and returns the first bytes of what the file holds.
Task<ByteVector> peek_through_compression(ProbedFile& probed, std::shared_ptr<File> peeked,
                                          const std::string& format) {
  ByteVector head = co_await read_head(*peeked);
  probed.codec = codec_of(*probed.location, head, format);
  if (probed.codec == nullptr) co_return head;
  const auto stream = std::make_shared<SequentialStream>(peeked, *probed.codec,
                                                         StreamDecoder::Pace::kAsLittleAsPossible);
  head = co_await read_head(*stream);
  if (stream->size() == 0 ||
      (format.empty() && stream->readable_extent(HostOffset(0), 1).is_lost)) {
    fail_as<DamagedArchive>(
        "{}: nothing can be read: {}; use another copy", probed.name(),
        stream->damage().cause.empty() ? "the compressed stream is empty" : stream->damage().cause);
  }
  if (format.empty() && recognise_stream(head) != nullptr) {
    fail(ENOTSUP, "{}: it is compressed twice; undo the outer {}, or {} if it is a raw disk",
         probed.name(), probed.codec->name(), Remedy::kRawFormat);
  }
  probed.headers = stream;
  co_return head;
}

Task<const Driver*> recognise_content(const ProbedFile& probed, File& peeked, ConstBytes head) {
  const std::string suffix = probed.inner_suffix();
  // The footer of a compressed file cannot be seen until it has been indexed.
  const Driver* named = find_driver_by_suffix(suffix);
  if (probed.codec != nullptr && named != nullptr && named->traits().has_footer) co_return named;
  const Driver* driver = &probe_format(head, probed.name());
  if (driver != &raw_driver()) co_return driver;
  if (heeds_weak_signatures(*probed.location, suffix)) {
    ByteVector tail;
    if (probed.codec == nullptr) tail = co_await read_tail(peeked);
    driver = &guess_format(head, tail);
  }
  if (driver == &raw_driver() && !probed.location->is_range())
    require_name_of_raw_disk(probed.name(), suffix);
  co_return driver;
}

// Sets the driver and the codec. `format` is empty if the user has named none.
Task<> recognise_file(ProbedFile& probed, const std::string& format) {
  const std::shared_ptr<File> peeked = open_to_peek(*probed.location);
  probed.was_probed = format.empty();
  probed.driver =
      format.empty() ? find_driver_by_suffix(outer_suffix(*probed.location)) : find_driver(format);
  if (probed.driver == nullptr && !format.empty())
    fail(EINVAL, "there is no format \"{}\"", format);
  // If the name and the footer agree, the first sector is the guest's and may hold anything.
  if (probed.driver != nullptr && probed.driver->traits().has_footer) {
    const ByteVector tail = co_await read_tail(*peeked);
    if (probed.driver->recognises_footer(tail)) co_return;
  }
  const ByteVector head = co_await peek_through_compression(probed, peeked, format);
  if (format.empty()) probed.driver = co_await recognise_content(probed, *peeked, head);
}

}  // namespace

std::shared_ptr<File> open_to_peek(const Location& location) {
  return location.open({.writable = false, .locking = Locking::kOff});
}

Task<> read_headers(ProbedFile& probed, const OpenOptions& options) {
  FileOptions file_options = options.file;
  file_options.writable = probed.writable;
  // An index describes a file as it was, so such a file must not appear to grow.
  if (file_options.locking == Locking::kForceShare &&
      (probed.codec != nullptr || probed.driver->is_archive()))
    file_options.locking = Locking::kOff;
  probed.stored = probed.location->open(file_options);
  if (!probed.headers) probed.headers = probed.stored;
  probed.data_files = std::make_shared<DataFiles>(
      probed.location, options.paths, file_options,
      probed.driver->can_write() ? NamedFileLocation::kDataFile : NamedFileLocation::kOwnFile);
  const ImageFiles files = probed.header_files();
  probed.image_info = co_await probed.driver->read_info(files);
  if (probed.driver->as_container() != nullptr) probed.image_info = guess_parts(probed.image_info);
}

bool ProbedFile::knows_all_sizes() const {
  return std::ranges::count(image_info.parts, File::kUnknownSize, &PartInfo::size) == 0 &&
         image_info.is_complete;
}

std::string ProbedFile::inner_suffix() const {
  std::string outer = outer_suffix(*location);
  if (codec == nullptr || outer != codec->suffix()) return outer;
  return suffix_of(name().substr(0, name().size() - outer.size()));
}

Task<ProbedFile> probe_top_file(const Location& location, const OpenOptions& options) {
  ProbedFile probed;
  probed.location = find_manifest(location);
  if (!probed.location) probed.location = location.shared_from_this();
  if (probed.location->is_directory()) refuse_if_datastore(location);
  co_await recognise_file(probed, options.format);
  probed.writable = options.file.writable && probed.driver->can_write() &&
                    probed.codec == nullptr && !options.temporary_overlay &&
                    options.selection.snapshot.empty() && !location.is_read_only();
  const Driver* named = find_driver_by_suffix(outer_suffix(*probed.location));
  if (probed.writable && probed.was_probed && named != nullptr && named->traits().has_footer) {
    fail(EPERM,
         "{}: it is a {} image, but with this suffix its guest could turn it into another format; "
         "rename it, or {}",
         probed.name(), probed.driver->name(), Remedy::kReadOnly);
  }
  co_await read_headers(probed, options);
  co_return probed;
}

Task<ProbedFile> open_for_change(const Location& location, OpenOptions options) {
  options.file.writable = true;
  ProbedFile probed = co_await probe_top_file(location, options);
  if (location.is_read_only())
    fail(EROFS, "{}: its storage is read-only; change a copy of it", probed.name());
  if (!probed.writable) {
    fail(EROFS, "{}: only an uncompressed {} image can be changed; copy the disk out first",
         probed.name(), list_formats(&Driver::can_write));
  }
  co_return probed;
}

}  // namespace diskport
