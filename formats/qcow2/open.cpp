#include "formats/qcow2/open.h"

#include <set>

#include "formats/block/data_cipher.h"
#include "formats/driver/decoded_clusters.h"
#include "formats/qcow2/edit/rewrite.h"
#include "formats/qcow2/legacy_aes.h"
#include "formats/qcow2/luks.h"
#include "formats/qcow2/open_check.h"
#include "formats/qcow2/snapshot_table.h"
#include "formats/qcow2/tables.h"
#include "formats/qcow2/writer.h"
#include "io/async/offload.h"
#include "io/base/compression.h"
#include "io/base/error.h"
#include "io/base/log.h"

namespace diskport::qcow2 {
namespace {

// Decodes compressed clusters on the compute threads. Thread-safe.
//
// No cluster is read that this writer has compressed, so an L2 descriptor stands for the same bytes
// for as long as any table holds it. The descriptor can therefore be the cache key.
class CompressedClusters final : public DecodedClusters {
 public:
  CompressedClusters(Tables& tables, Cache& cache)
      : DecodedClusters(cache, tables.header.cluster_size()), tables_(tables) {}

 private:
  HostOffset stored_at(uint64_t descriptor) const override {
    return tables_.codec.decode({descriptor, 0}).storage.offset;
  }
  Task<> decode_into(uint64_t descriptor, Bytes cluster) override;

  Tables& tables_;
};

Task<> CompressedClusters::decode_into(uint64_t descriptor, Bytes cluster) {
  const HostRange stored = tables_.codec.decode({descriptor, 0}).storage;
  const Buffer input(stored.length);
  // The last sector may reach past the end of the file.
  const size_t got = co_await tables_.file->read_some(stored.offset, input.bytes());
  const auto decoder =
      tables_.header.compression() == Compression::kZstd ? unzstd_block : inflate_block;
  const bool decoded =
      co_await run_compute([&] { return decoder(input.bytes().first(got), cluster); });
  if (decoded) co_return;
  const std::string cause =
      fmt::format("the compressed cluster at offset {} is cut or corrupt", stored.offset);
  if (!tables_.guard.salvages())
    fail_as<Damage>("{}: {}; use another copy", tables_.file->name(), cause);
  tables_.guard.note_loss(cause);
  zero_bytes(cluster);
}

// The largest L1 table maps this much with the largest clusters.
constexpr uint64_t kMaxSnapshotDiskSize = uint64_t{1} << 61;

// The state that the active disk and its snapshots share.
struct OpenFile {
  OpenFile(const ImageFiles& files, const OpenContext& context, Header header,
           std::shared_ptr<const DataCipher> cipher)
      : tables(files, context, std::move(header), std::move(cipher)),
        compressed(tables, context.cache),
        bitmaps(tables) {}

  Tables tables;
  CompressedClusters compressed;
  BitmapStore bitmaps;
};

// The layer that one L1 table describes. The writer never changes a cluster that a snapshot refers
// to, but copies it, so reading a snapshot needs no lock against the writer.
class Qcow2Layer final : public Layer, public ExtentDecoder {
 public:
  Qcow2Layer(std::shared_ptr<OpenFile> file, HostRange l1, uint64_t size,
             std::unique_ptr<Writer> writer = nullptr)
      : file_(std::move(file)),
        l1_(l1.offset),
        size_(size),
        mapped_end_(l1.length / sizeof(Be64) * file_->tables.header.l2_span()),
        writer_(std::move(writer)) {}

  const std::string& name() const override { return file_->tables.file->name(); }
  uint64_t size() const override { return size_; }
  Traits traits() const override {
    return {.reuses_clusters = writer_ != nullptr,
            .maps_every_cluster = file_->tables.header.has_raw_data_file(),
            .has_data_file = file_->tables.has_data_file(),
            .is_encrypted = file_->tables.cipher != nullptr};
  }
  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    return offset < mapped_end_ ? file_->tables.map(l1_, offset, length) : unmapped(length);
  }
  ExtentDecoder* decoder() override { return this; }
  Task<> decode(uint64_t token, GuestOffset offset, Bytes into) override {
    return file_->compressed.read(token, offset.within(file_->tables.header.cluster_size()), into);
  }
  LayerWriter* writer() override { return writer_.get(); }

 private:
  static Task<Extent> unmapped(uint64_t length) {
    co_return Extent::of(Extent::kUnallocated, length);
  }

  const std::shared_ptr<OpenFile> file_;
  const HostOffset l1_;
  const uint64_t size_;
  const GuestOffset mapped_end_;  // an old snapshot's table may be shorter than its disk
  const std::unique_ptr<Writer> writer_;
};

Task<std::shared_ptr<const DataCipher>> unlock(const ImageFiles& files, const OpenContext& context,
                                               const Header& header) {
  if (header.encryption() == Encryption::kNone) co_return nullptr;
  if (header.encryption() == Encryption::kLegacyAes) {
    std::unique_ptr<SectorCipher> sectors = co_await unlock_legacy_aes(files, context, header);
    co_return std::make_shared<DataCipher>(std::move(sectors), DataCipher::Tweak::kGuestOffset);
  }
  co_return co_await unlock_luks(*files.file, header, *context.keyring);
}

// Fails if the header says that the active disk may be wrong, unless the image is being salvaged.
void require_not_marked(const File& file, const Header& header, const OpenContext& context) {
  if (!context.mode.salvage && context.selection.snapshot.empty())
    require_not_half_reverted(file, header);
  if (!header.has_incompatible(kCorrupt)) return;
  const std::string cause =
      fmt::format("{}: it is marked corrupt, so what it holds may be wrong", file.name());
  if (!context.mode.salvage)
    fail_as<Damage>("{}; {}, or {}", cause, Remedy::kRepair, Remedy::kCopyOut);
  log::warning("{}", cause);
}

// Damage to other tables need not touch the disk, so what cannot be found is left out.
Task<> note_places_of_tables(Tables& tables) {
  References references(*tables.file, tables.header);
  rethrow_if_outage(co_await failure_of(references.add_metadata()));
  std::vector<Be64> refcount_table;
  rethrow_if_outage(
      co_await failure_of(assign(refcount_table, references.add_refcount_structures())));
  tables.guard.keep_reads_off(references.metadata());
}

void require_usable_data_file(const ImageFiles& files, const Header& header, bool writable) {
  if (!header.has_incompatible(kExternalDataFile)) return;
  const std::optional<std::string> name = header.data_file_name();
  if (!name) {
    fail(ENOENT, "{}: it has an external data file but does not name it; {}", files.file->name(),
         Remedy::kNameDataFile);
  }
  const std::shared_ptr<File> data_file = files.named_files->open(*name);
  if (writable && data_file->size() < header.disk_size()) {
    fail_as<Damage>("{}: this data file is shorter than its disk; use a complete copy, or {}",
                    data_file->name(), Remedy::kReadOnly);
  }
}

std::shared_ptr<Layer> open_snapshot(const std::shared_ptr<OpenFile>& file,
                                     const Snapshot& snapshot) {
  const Tables& tables = file->tables;
  const uint64_t size = snapshot.disk_size(tables.header);
  if (snapshot.l1_table().length > kMaxL1Bytes || size > kMaxSnapshotDiskSize ||
      snapshot.is_half_deleted(tables.header) ||
      !tables.header.is_valid_table(snapshot.l1_table(), tables.file->size())) {
    fail_as<Damage>("{}: its snapshot \"{}\" is corrupt; delete it", tables.file->name(),
                    snapshot.name);
  }
  return std::make_shared<Qcow2Layer>(file, snapshot.l1_table(), size);
}

// Adds a part named "@NAME" for each snapshot. If the name is empty or an earlier snapshot has it,
// the ID is used instead, with a suffix if that is taken too.
void add_snapshot_parts(const std::shared_ptr<OpenFile>& file, const SnapshotTable& table,
                        OpenedParts& opened) {
  std::set<std::string> unclaimed;
  for (const Snapshot& snapshot : table.snapshots) unclaimed.insert(snapshot.name);
  std::set<std::string> taken = unclaimed;
  for (const Snapshot& snapshot : table.snapshots) {
    if (snapshot.is_half_deleted(file->tables.header)) {
      log::warning("{}: the deletion of its snapshot \"{}\" was interrupted; delete it again",
                   file->tables.file->name(), snapshot.name);
      continue;
    }
    std::string name = snapshot.name;
    if (name.empty() || unclaimed.erase(name) == 0) {
      name = snapshot.id;
      while (!taken.insert(name).second) name += fmt::format(".{}", opened.parts.size());
    }
    opened.parts.push_back({"@" + name, open_snapshot(file, snapshot), true, snapshot.id});
  }
}

}  // namespace

Task<OpenedParts> open_parts(ImageFiles files, OpenContext context) {
  File& stored = *files.file;
  const OpenSelection& selection = context.selection;
  Header header = co_await known_header(files, read_header(stored));
  require_usable_data_file(files, header, context.mode.writable);
  // Unlocking comes before prepare_for_writing(), so that a rejected passphrase changes nothing.
  if (!context.cipher) context.cipher = co_await unlock(files, context, header);
  if (context.mode.writable) {
    header = co_await prepare_for_writing(stored, header);
  } else {
    require_not_marked(stored, header, context);
  }
  if (files.scan.damage.empty() && !context.mode.has_other_writer &&
      !is_aligned(stored.size(), header.cluster_size())) {
    const bool is_truncated = co_await may_be_truncated(stored, header);
    if (is_truncated) {
      // This keeps the missing end of the last cluster from being read as zeros.
      files.scan.damage = "the file is cut short";
      log::warning("{}: it is cut short, or is otherwise damaged; {}", stored.name(),
                   Remedy::kCheck);
    }
  }
  const auto file = std::make_shared<OpenFile>(files, context, header, context.cipher);
  if (context.mode.verifies && !context.mode.has_other_writer)
    co_await note_places_of_tables(file->tables);

  OpenedParts opened = OpenedParts::of_image(nullptr);
  opened.cipher = context.cipher;
  opened.extras = {.snapshots = header.snapshot_count, .bitmaps = count_bitmaps(header)};
  co_await file->bitmaps.load(selection, context.mode.writable, opened);
  SnapshotTable snapshots;
  if (selection.all_snapshots || !selection.snapshot.empty())
    snapshots = co_await read_snapshot_table(stored, header);
  if (selection.all_snapshots) add_snapshot_parts(file, snapshots, opened);
  if (!selection.snapshot.empty()) {
    opened.parts[0].layer = open_snapshot(
        file, snapshots.snapshots[find_snapshot(snapshots, selection.snapshot, stored)]);
    co_return opened;
  }
  // The writer is opened last. It flags the bitmaps as in use, and a failure after that would leave
  // them inconsistent, because only closing the writer clears the flags.
  std::unique_ptr<Writer> writer;
  if (context.mode.writable) writer = co_await Writer::open(file->tables, context, file->bitmaps);
  opened.parts[0].layer = std::make_shared<Qcow2Layer>(
      file, header.l1_table(), std::max(header.disk_size(), selection.grown_size),
      std::move(writer));
  co_return opened;
}

}  // namespace diskport::qcow2
