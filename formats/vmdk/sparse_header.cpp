#include "formats/vmdk/sparse_header.h"

#include "formats/driver/metadata_reading.h"
#include "io/base/byte_reader.h"

namespace diskport::vmdk {
namespace {

constexpr std::string_view kCowdMagic = "COWD";
constexpr uint64_t kSeSparseMagic = 0xcafebabe;
constexpr uint64_t kMaxGrainSize = 32 * kMiB;
constexpr uint64_t kMaxCompressedGrainSize = 2 * kMiB;
constexpr uint64_t kMaxTableEntries = 65536;

// In these headers, all offsets and sizes are in sectors.

struct HostedHeader {
  static constexpr uint32_t kHasLineEndTest = 1U << 0;
  static constexpr uint32_t kHasZeroGrains = 1U << 2;
  static constexpr uint32_t kIsCompressed = 1U << 16;
  static constexpr uint32_t kHasMarkers = 1U << 17;
  static constexpr uint16_t kDeflate = 1;
  static constexpr uint64_t kDirectoryIsInFooter = UINT64_MAX;

  std::array<uint8_t, 4> magic;
  Le32 version;
  Le32 flags;
  Le64 capacity;
  Le64 grain_size;
  Le64 descriptor_offset;
  Le64 descriptor_size;
  Le32 table_entries;
  Le64 redundant_directory;
  Le64 directory;
  Le64 overhead;
  uint8_t was_not_closed;
  std::array<uint8_t, 4> line_ends;
  Le16 compression;
};

struct CowdHeader {
  static constexpr uint64_t kSize = 4;
  static constexpr uint64_t kTableEntries = 4096;

  std::array<uint8_t, 4> magic;
  Le32 version;
  Le32 flags;
  Le32 capacity;
  Le32 grain_size;
  Le32 directory;
  Le32 directory_entries;
};

struct SeSparseHeader {
  static constexpr uint64_t kVersion = 0x200000001;

  struct Area {
    Le64 offset;
    Le64 size;
  };

  Le64 magic;
  Le64 version;
  Le64 capacity;
  Le64 grain_size;
  Le64 table_size;
  Le64 flags;
  std::array<Le64, 4> reserved;
  Area volatile_header;
  Area journal_header;
  Area journal;
  Area directory;
  Area tables;
  Area free_bitmap;
  Area back_map;
  Area grains;
};

struct VolatileHeader {
  static constexpr uint64_t kMagic = 0xcafecafe;

  Le64 magic;
  Le64 next_free_table;
  Le64 next_transaction;
  Le64 needs_replay;
};

uint64_t in_bytes(const File& file, uint64_t sectors) {
  if (sectors > kMaxReadOnlySize / kSectorSize)
    fail_as_damaged(file, "its header has an absurd size or offset");
  return sectors * kSectorSize;
}

HostRange range_in_bytes(const File& file, uint64_t first_sector, uint64_t sectors) {
  return {HostOffset(in_bytes(file, first_sector)), in_bytes(file, sectors)};
}

[[noreturn]] void refuse_variant(const File& file) {
  fail(ENOTSUP,
       "{}: this version of sparse extent is not supported; clone the disk with VMware's tools",
       file.name());
}

SparseLayout hosted_layout(const File& file, const HostedHeader& header) {
  if (header.version == 0 || header.version > 3 || header.compression > HostedHeader::kDeflate)
    refuse_variant(file);
  const auto has = [&](uint32_t flag) { return (header.flags & flag) != 0; };
  if (has(HostedHeader::kHasLineEndTest) && as_text(header.line_ends) != "\n \r\n")
    fail_as_damaged(file, "its line ends have been changed, as by FTP in text mode");
  SparseLayout layout{.kind = SparseLayout::kHosted,
                      .capacity = in_bytes(file, header.capacity),
                      .grain_size = in_bytes(file, header.grain_size),
                      .table_entries = header.table_entries};
  if (header.directory != HostedHeader::kDirectoryIsInFooter)
    layout.directory = HostOffset(in_bytes(file, header.directory));
  if (header.descriptor_offset != 0)
    layout.descriptor = range_in_bytes(file, header.descriptor_offset, header.descriptor_size);
  // A descriptor that has outgrown its place may have been moved to the end.
  layout.header_end =
      header.descriptor_offset == 1 ? layout.descriptor.end() : HostOffset(kSectorSize);
  layout.first_marker = HostOffset(in_bytes(file, header.overhead));
  layout.has_zero_grains = has(HostedHeader::kHasZeroGrains);
  layout.is_compressed =
      has(HostedHeader::kIsCompressed) || header.compression == HostedHeader::kDeflate;
  layout.has_markers = layout.is_compressed && has(HostedHeader::kHasMarkers);
  return layout;
}

SparseLayout cowd_layout(const File& file, const CowdHeader& header) {
  if (header.version != 1) refuse_variant(file);
  if (divide_up(header.capacity, CowdHeader::kTableEntries) >
      uint64_t{header.directory_entries} * header.grain_size)
    fail_as_damaged(file, "its grain directory does not cover the extent");
  return {.kind = SparseLayout::kCowd,
          .capacity = in_bytes(file, header.capacity),
          .grain_size = in_bytes(file, header.grain_size),
          .table_entries = CowdHeader::kTableEntries,
          .directory = HostOffset(in_bytes(file, header.directory)),
          .header_end = HostOffset(CowdHeader::kSize * kSectorSize)};
}

Task<SparseLayout> sesparse_layout(File& file, SeSparseHeader header) {
  if (header.version != SeSparseHeader::kVersion || header.grain_size != 8 ||
      header.table_size != 64 || header.flags != 0)
    refuse_variant(file);
  const auto state = co_await read_struct<VolatileHeader>(
      file, in_bytes(file, header.volatile_header.offset), "volatile header");
  if (state.magic != VolatileHeader::kMagic)
    fail_as_damaged(file, "its volatile header is missing");
  if (state.needs_replay != 0) {
    fail(ENOTSUP, "{}: it was not closed, and only ESXi can replay its journal; open it there once",
         file.name());
  }
  SparseLayout layout{.kind = SparseLayout::kSeSparse,
                      .capacity = in_bytes(file, header.capacity),
                      .grain_size = in_bytes(file, header.grain_size),
                      .table_entries = in_bytes(file, header.table_size) / sizeof(Le64),
                      .directory = HostOffset(in_bytes(file, header.directory.offset)),
                      .header_end = HostOffset(kSectorSize),
                      .tables = range_in_bytes(file, header.tables.offset, header.tables.size),
                      .grains = range_in_bytes(file, header.grains.offset, header.grains.size)};
  if (layout.directory_size() > in_bytes(file, header.directory.size))
    fail_as_damaged(file, "its grain directory does not cover the extent");
  co_return layout;
}

}  // namespace

bool is_sparse_extent(ConstBytes head) {
  return as_text(head).starts_with(kHostedMagic) || as_text(head).starts_with(kCowdMagic) ||
         ByteReader(head).take<Le64>() == kSeSparseMagic;
}

Task<SparseLayout> read_layout(File& file, uint64_t offset) {
  const ByteVector sector = co_await read_metadata(file, offset, kSectorSize, "header");
  if (!is_sparse_extent(sector)) fail_as_damaged(file, "it lacks the header of a sparse extent");
  SparseLayout layout;
  if (as_text(sector).starts_with(kHostedMagic)) {
    layout = hosted_layout(file, ByteReader(sector).take<HostedHeader>());
  } else if (as_text(sector).starts_with(kCowdMagic)) {
    layout = cowd_layout(file, ByteReader(sector).take<CowdHeader>());
  } else {
    layout = co_await sesparse_layout(file, ByteReader(sector).take<SeSparseHeader>());
  }
  if (!std::has_single_bit(layout.grain_size) ||
      layout.grain_size > (layout.is_compressed ? kMaxCompressedGrainSize : kMaxGrainSize) ||
      layout.table_entries == 0 || layout.table_entries > kMaxTableEntries)
    fail_as_damaged(file, "its grains or its grain tables have an invalid size");
  if (layout.capacity != 0 && layout.directory && *layout.directory < layout.header_end)
    fail_as_damaged(file, "its grain directory is inside its header");
  co_return layout;
}

}  // namespace diskport::vmdk
