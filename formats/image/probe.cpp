#include "formats/image/probe.h"

#include <algorithm>

#include "formats/container/ovf.h"
#include "formats/image/datastores.h"
#include "formats/image/kept_backups.h"
#include "formats/image/member_names.h"
#include "formats/image/other_files.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/base/error.h"
#include "io/base/text.h"
#include "io/stream/sequential_stream.h"

namespace diskport {
namespace {

std::string outer_suffix(const Location& location) {
  return location.is_range() ? "" : suffix_of(location.name());
}

const Driver* named_format(const Location& location) {
  return location.is_range() ? nullptr : format_of_name(location.name(), outer_suffix(location));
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
  fail(EISDIR, "{}: it is a whole datastore; give one of its snapshots, such as {}",
       directory.name(),
       shell_word(fmt::format("{}/{}{}/", directory.name(), content_prefix_of(directory),
                              snapshots.back())));
}

// Whether the file is a compressed one such as disk.raw.zst.
bool holds_raw_by_name(const ProbedFile& probed) {
  return probed.codec != nullptr && is_named_raw(probed.inner_suffix());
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
        "{}: nothing can be read: {}; use another copy, or {} if it is a raw disk", probed.name(),
        stream->damage().cause.empty() ? "the compressed stream is empty" : stream->damage().cause,
        Remedy::kRawFormat);
  }
  if (format.empty() && !holds_raw_by_name(probed) && recognise_stream(head) != nullptr) {
    fail(ENOTSUP, "{}: it is compressed twice; undo the outer {}, or {} if it is a raw disk",
         probed.name(), probed.codec->name(), Remedy::kRawFormat);
  }
  probed.headers = stream;
  co_return head;
}

Task<const Driver*> recognise_content(const ProbedFile& probed, File& peeked) {
  const ConstBytes head = probed.head;
  const std::string suffix = probed.inner_suffix();
  // The footer of a compressed file cannot be seen until it has been indexed.
  const Driver* named = find_driver_by_suffix(suffix);
  if (probed.codec != nullptr && named != nullptr && named->traits().has_footer) co_return named;
  if (holds_raw_by_name(probed)) co_return &raw_driver();
  const Driver* driver = &probe_format(head, probed.name());
  // The next write could give such an image the size of a disk, and it would then be taken as raw.
  if (driver != &raw_driver() && is_named_raw(*probed.location)) {
    fail(ENOTSUP, "{}: it is named as a raw disk but has the format {}; rename it, or {}",
         probed.name(), driver->name(), Remedy::kNameFormat);
  }
  if (driver != &raw_driver()) co_return driver;
  if (heeds_weak_signatures(*probed.location, suffix)) {
    ByteVector tail;
    if (probed.codec == nullptr) tail = co_await read_tail(peeked);
    driver = &guess_format(head, tail);
  }
  if (driver != &raw_driver() || probed.location->is_range()) co_return driver;
  require_name_of_raw_disk(*probed.location, suffix);
  // The size of what a compressed file holds is known only once that has been indexed.
  if (probed.codec == nullptr)
    require_content_of_raw_disk(probed.name(), head, peeked.size(), suffix);
  co_return driver;
}

// Sets the driver and the codec. `format` is empty if the user has named none.
Task<> recognise_file(ProbedFile& probed, const std::string& format) {
  const std::shared_ptr<File> peeked = open_to_peek(*probed.location);
  probed.was_probed = format.empty();
  probed.driver = format.empty() ? named_format(*probed.location) : find_driver(format);
  if (probed.driver == nullptr && !format.empty())
    fail(EINVAL, "there is no format \"{}\"", format);
  if (format.empty() && is_named_raw(*probed.location) && is_aligned(peeked->size(), kSectorSize)) {
    probed.driver = &raw_driver();
    probed.head = co_await read_head(*peeked);
    co_return require_content_of_raw_disk(probed.name(), probed.head, peeked->size(), "");
  }
  if (const Driver* owner = driver_of_manifest(probed.name()); owner != nullptr && format.empty()) {
    probed.driver = owner;
    co_return;
  }
  if (probed.driver == &loose_ovf_driver() && (!format.empty() || is_ovf_name(probed.name())))
    co_return;
  // If the name and the footer agree, the first sector is the guest's and may hold anything.
  if (probed.driver != nullptr && probed.driver->traits().has_footer) {
    const ByteVector tail = co_await read_tail(*peeked);
    if (probed.driver->recognises_footer(tail)) co_return;
  }
  probed.head = co_await peek_through_compression(probed, peeked, format);
  if (format.empty()) probed.driver = co_await recognise_content(probed, *peeked);
}

NamedFileLocation::Role role_of_data_files(const Driver& driver) {
  if (driver.as_datastore() != nullptr) return NamedFileLocation::kVerifiedFile;
  return driver.can_write() ? NamedFileLocation::kDataFile : NamedFileLocation::kOwnFile;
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
  probed.data_files = std::make_shared<DataFiles>(probed.location, options.paths, file_options,
                                                  role_of_data_files(*probed.driver));
  probed.may_be_raw_disk =
      probed.was_probed && !is_named_as(*probed.driver, *probed.location, probed.inner_suffix());
  const ImageFiles files = probed.header_files();
  probed.image_info = co_await probed.driver->read_info(files);
  // A compressed file is opened through its index, and the header must not keep the decoder.
  if (probed.codec != nullptr) probed.image_info.header.reset();
  if (probed.driver->as_container() != nullptr) probed.image_info = guess_parts(probed.image_info);
}

bool ProbedFile::has_untrusted_names() const {
  return may_be_raw_disk && (image_info.backing || !image_info.data_files.empty());
}

void ProbedFile::require_trusted_names() const {
  if (!has_untrusted_names()) return;
  fail(EPERM,
       "{}: it starts as a {} image that names another file, but a guest could have written that "
       "to a raw disk; if it is an image, give it the suffix {} or {}, and otherwise {}",
       name(), driver->name(), driver->traits().suffixes.front(), Remedy::kNameFormat,
       Remedy::kRawFormat);
}

void ProbedFile::open_data_files() const {
  if (!image_info.data_files.empty()) require_trusted_names();
  data_files->open_listed(image_info.data_files);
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
  const std::string format =
      location.linked_format().empty() ? options.format : location.linked_format();
  co_await recognise_file(probed, format);
  probed.writable = options.file.writable && probed.driver->can_write() &&
                    probed.codec == nullptr && !options.temporary_overlay &&
                    options.selection.snapshot.empty() && !location.is_read_only() &&
                    !is_kept_backup(location);
  const Driver* named = named_format(*probed.location);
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
  if (is_kept_backup(location))
    fail(EROFS, "{}: it is a backup, which later ones may rest on; change a copy of it",
         probed.name());
  if (!probed.writable) {
    fail(EROFS, "{}: only an uncompressed {} image can be changed; copy the disk out first",
         probed.name(), list_formats(&Driver::can_write));
  }
  co_return probed;
}

}  // namespace diskport
