#include <nlohmann/json.hpp>

#include "formats/block/disk.h"
#include "formats/driver/block_map.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "formats/vma/header.h"
#include "formats/xen/guest.h"
#include "io/async/runtime.h"
#include "io/base/byte_reader.h"
#include "io/index/index_header.h"
#include "io/stream/seekable_stream.h"
#include "io/stream/stream_indexer.h"
#include "tests/fuzz/disk_use.h"
#include "tests/fuzz/targets.h"
#include "tests/support/one_data_file.h"

namespace diskport::test {
namespace {

// Describes and opens the image, and uses its first few parts.
Task<> use_files(const Driver& driver, ImageFiles files, OpenMode mode) {
  Keyring keyring({.files = {}, .may_prompt = false});
  OpenContext context{
      .cache = Scheduler::current().runtime().cache, .keyring = &keyring, .mode = mode};
  context.selection.all_snapshots = true;
  context.selection.bitmaps.emplace_back("b");
  Json info;
  co_await try_to(driver.describe(files, false, info));
  co_await try_to(driver.read_info(files));
  const OpenedParts opened = co_await driver.open(files, context);
  for (size_t part = 0; part < std::min<size_t>(opened.parts.size(), 4); ++part)
    co_await use_layer(opened.parts[part].layer);
}

// Opens the input for reading, for salvage and for writing, and repairs a copy of it.
Task<> use_image(std::string_view format_name, ConstBytes input) {
  const Driver& driver = *find_driver(format_name);
  const ImageFiles files{
      .file = file_of(input),
      .named_files = std::make_shared<OneDataFile>(file_of(ByteVector(64 * kKiB)))};
  co_await driver.read_info(files);
  OpenMode mode;
  co_await try_to(use_files(driver, files, mode));
  mode.salvage = true;
  co_await try_to(use_files(driver, files, mode));
  mode.writable = true;
  co_await try_to(use_files(driver, files, mode));
  const auto copy = file_of(input);
  co_await try_to(driver.check(*copy, true));
}

Task<> use_archive(std::string_view format_name, ConstBytes input) {
  const Driver& driver = *find_driver(format_name);
  ImageFiles files{.file = file_of(input)};
  files.index = std::make_shared<IndexFile>(std::make_shared<MemoryFile>(), HostOffset(0));
  files.scan = co_await driver.scan(*files.file, *files.index, true);
  const OpenMode mode{.salvage = true};
  co_await use_files(driver, files, mode);
}

// Aborts if one pass accepts an archive and the index finds damage in it, or gives other bytes.
Task<> extract_and_compare(const Driver& driver, ConstBytes input) {
  ImageFiles files{.file = file_of(input)};
  const std::unique_ptr<Extractor> extractor = co_await driver.extract(*files.file);
  const std::vector<PartInfo> parts = extractor->image_info().parts;
  // With no disk to extract, it would read only the header.
  if (std::ranges::none_of(parts, &PartInfo::is_disk)) co_return;
  for (size_t part = 0; part < parts.size(); ++part) extractor->select(part);
  std::vector<Batch> batches;
  for (std::optional<Batch> batch = co_await extractor->next(); batch;
       batch = co_await extractor->next()) {
    if (batches.size() < 4) batches.push_back(std::move(*batch));
  }
  files.index = std::make_shared<IndexFile>(std::make_shared<MemoryFile>(), HostOffset(0));
  files.scan = co_await driver.scan(*files.file, *files.index, false);
  if (!files.scan.damage.empty()) std::abort();
  const OpenContext context{.cache = Scheduler::current().runtime().cache};
  const OpenedParts opened = co_await driver.open(files, context);
  for (const Batch& batch : batches) {
    for (const PartRange& range : batch.ranges) {
      const std::shared_ptr<Layer>& layer = opened.parts[range.part].layer;
      const BackingChain chain(std::vector<std::shared_ptr<Layer>>(1, layer), layer->size());
      ByteVector indexed(range.length);
      co_await chain.read(range.offset, indexed);
      if (range.is_zero() ? !is_all_zero(indexed) : !std::ranges::equal(indexed, range.bytes()))
        std::abort();
    }
  }
}

void seal_with_md5(Bytes header, size_t field) {
  zero_bytes(header.subspan(field, sizeof(vma::Md5)));
  copy_bytes(vma::md5_of(header), header.subspan(field));
}

// Reads all that is not lost of the first `limit` bytes.
Task<> read_through(File& file, uint64_t limit) {
  const Buffer buffer(64 * kKiB);
  for (uint64_t done = 0; done < std::min(file.size(), limit);) {
    const ReadableExtent readable = file.readable_extent(HostOffset(done), buffer.size());
    if (readable.length == 0 || readable.length > buffer.size()) std::abort();
    if (!readable.is_lost)
      co_await file.read(HostOffset(done), buffer.bytes().first(readable.length));
    done += readable.length;
  }
}

// Indexes the stream, and aborts unless its start reads the same through the index as it did
// while being indexed. It gives up on a stream that decodes to more than `size_limit`.
Task<> index_and_compare(std::shared_ptr<File> compressed, const StreamCodec& codec,
                         std::shared_ptr<IndexFile> index, StreamIndexer& stream,
                         uint64_t size_limit) {
  const Buffer first_pass(kMiB);
  const size_t decoded = co_await stream.read_some(HostOffset(0), first_pass.bytes());
  uint8_t more = 0;
  const size_t is_huge = co_await stream.read_some(HostOffset(size_limit), Bytes(&more, 1));
  if (is_huge != 0) co_return;
  const SeekTable table = co_await stream.finish();
  if (stream.has_unproven_guess()) co_return;
  const std::shared_ptr<File> seekable = co_await SeekableStream::open(
      compressed, codec, index, table, Scheduler::current().runtime().cache);
  const ReadableExtent start =
      seekable->readable_extent(HostOffset(0), std::max<size_t>(decoded, 1));
  if (start.is_lost) co_return;
  const Buffer again(start.length);
  const auto failure = co_await failure_of(seekable->read(HostOffset(0), again.bytes()));
  if (failure || std::memcmp(again.data(), first_pass.data(), again.size()) != 0) std::abort();
}

// Bridging damage takes megabytes of output. It has a target of its own, so that it does not
// slow the fuzzing of the framing.
Task<> use_stream(ConstBytes input, bool bridges_damage) {
  const auto compressed = file_of(input);
  const ByteVector head = co_await read_head(*compressed);
  const StreamCodec* codec = recognise_stream(head);
  if (codec == nullptr) co_return;
  const auto index = std::make_shared<IndexFile>(std::make_shared<MemoryFile>(), HostOffset(0));
  StreamIndexer stream(compressed, *codec, *index);
  if (bridges_damage) stream.bridge_damage_with(kSectorSize);
  if (!bridges_damage && input.size() % 2 == 0) stream.allow_guesses();
  const uint64_t size_limit = bridges_damage ? 20 * kMiB : kMiB;
  co_await try_to(index_and_compare(compressed, *codec, index, stream, size_limit));
  co_await stream.abandon();
}

}  // namespace

Task<> fuzz_qcow2(ConstBytes input) { return use_image("qcow2", input); }

Task<> fuzz_qed(ConstBytes input) { return use_image("qed", input); }

Task<> fuzz_xen(ConstBytes input) { return use_archive("xen", input); }

// A fuzzer cannot guess an MD5 checksum, so those of the header and the extents are corrected.
Task<> fuzz_vma(ConstBytes input) {
  constexpr size_t kHeaderMd5Offset = 32;
  constexpr size_t kHeaderSizeOffset = 56;
  constexpr size_t kMinHeaderSize = 12 * kKiB;
  constexpr size_t kExtentMd5Offset = 24;
  ByteVector archive(input.begin(), input.end());
  for (size_t at = kMinHeaderSize; at + kSectorSize <= archive.size(); at += kSectorSize) {
    if (as_text(archive).substr(at).starts_with("VMAE"))
      seal_with_md5(Bytes(archive).subspan(at, kSectorSize), kExtentMd5Offset);
  }
  ByteReader reader(input);
  reader.take(kHeaderSizeOffset);
  if (const uint32_t size = reader.take<Be32>(); size >= 64 && size <= archive.size())
    seal_with_md5(Bytes(archive).first(size), kHeaderMd5Offset);
  co_await try_to(extract_and_compare(*find_driver("vma"), archive));
  co_await use_archive("vma", archive);
}

Task<> fuzz_stream(ConstBytes input) { return use_stream(input, false); }

Task<> fuzz_salvage(ConstBytes input) { return use_stream(input, true); }

// The input is first tried as a complete index file. To get past the checksums, it is then split
// into blobs, each preceded by its length, which are appended to a new index. Within a blob,
// "REF" and one more byte are replaced by a reference to an earlier blob.
Task<> fuzz_index(ConstBytes input) {
  const auto sealed = file_of(input);
  const std::optional<IndexHeader> header = co_await read_index_header(*sealed);
  if (header) co_await is_index_intact(*sealed, *header);

  const auto index = std::make_shared<IndexFile>(std::make_shared<MemoryFile>(), HostOffset(0));
  std::vector<BlobRef> refs;
  for (ByteReader reader(input); reader.remaining() != 0 && refs.size() < 16;) {
    ByteVector blob;
    append(blob, as_bytes(reader.take_counted_text()));
    for (size_t at = 0; !refs.empty() && (at = as_text(blob).find("REF", at)) < blob.size() &&
                        at + sizeof(BlobRef) <= blob.size();
         at += sizeof(BlobRef)) {
      copy_bytes(bytes_of(refs[blob[at + 3] % refs.size()]), Bytes(blob).subspan(at));
    }
    if (const auto guest = xen::Guest::decode(blob); guest && guest->address_span() > INT64_MAX)
      std::abort();
    const BlobRef ref = co_await index->append(blob);
    refs.push_back(ref);
  }
  if (refs.size() < 3) co_return;
  Cache& cache = Scheduler::current().runtime().cache;
  const auto map = co_await BlockMap::load(index, refs[refs.size() - 1], cache);
  for (uint64_t block = 0; block < 2000; block += 333) co_await try_to(map->find(block, 1000));
  const SeekTable table{
      .size = kMiB, .pages = refs[refs.size() - 2], .lost = refs[refs.size() - 3]};
  const std::array codecs{&zstd_codec(), &gzip_codec(), &lzop_codec()};
  const auto stream = co_await SeekableStream::open(sealed, *codecs[input.size() % codecs.size()],
                                                    index, table, cache);
  co_await read_through(*stream, kMiB);
}

}  // namespace diskport::test
