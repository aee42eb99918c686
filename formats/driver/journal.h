// The record of what a writer has answered for and has not yet put in its image. It is in shared
// memory, so that another process, the keeper, can commit it if the writer's process dies.
#pragma once

#include <atomic>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "io/base/bytes.h"
#include "io/base/offset.h"
#include "io/local/shared_memory.h"

namespace diskport {

// Where a word is in a disk's tables, counted as if all tables of its level were one.
struct TablePlace {
  enum Level : uint8_t { kL1, kL2 };

  auto operator<=>(const TablePlace&) const = default;

  Level level = kL1;
  uint64_t word = 0;
};

// What the keeper has to know of an image before it opens it.
struct JournalSubject {
  std::string name;
  std::string format;
  bool bypasses_page_cache = false;
};

// The process may die at any instruction, and each call then has all of its effect or none. The
// calls make no system call, except now and then to get or give back memory. Thread-safe.
class Journal {
 public:
  // No more words than this, within one such aligned block, are recorded at once.
  static constexpr size_t kBlockWords = 512;
  static constexpr size_t kBitmapChunkSize = 512;

  explicit Journal(const JournalSubject& subject);

  int fd() const { return memory_.fd(); }
  // Whether a keeper has the journal.
  bool is_kept() const { return is_kept_; }
  void set_kept(bool is_kept) { is_kept_ = is_kept; }

  // Records that nothing from `end` on is in use, so that the file may be cut there. The image
  // needs recovery from the first call of this until finish().
  void note_used_end(HostOffset end);
  void finish();
  // Does what finish() does, and empties the journal for another writer of the same image.
  // REQUIRES: all of its entries have been committed.
  void restart();
  bool needs_recovery() const;
  // Records that the storage may have dropped the data that the entries point to. Committing them
  // would then destroy what was flushed earlier.
  void note_failed_sync();

  // Records the new value of table entries.
  void note_entries(TablePlace place, std::span<const uint64_t> words);
  // Returns a value for forget_entries_before() that stands for the present moment.
  uint64_t now();
  // Drops most of the entries that were recorded before `moment`. The rest do no harm, because
  // whatever has replaced them is in the journal too.
  void forget_entries_before(uint64_t moment);
  // Whether the entries take so much memory that they should be committed.
  bool is_overfull() const { return is_overfull_; }

  // Returns kBitmapChunkSize bytes of zeros, in which the caller sets the bits of one chunk of a
  // bitmap. They stay in the journal until restart().
  Bytes add_bitmap_chunk(uint32_t bitmap, uint64_t chunk);

 private:
  using Words = SharedMemory::Words;

  Words take_page(uint64_t label);
  void free_page(Words page);

  std::atomic<bool> is_kept_ = false;
  std::atomic<bool> is_overfull_ = false;

  std::mutex mutex_;  // Guards the fields below.
  SharedMemory memory_;
  const Words header_;
  std::deque<Words> entry_pages_;  // The oldest is at the front.
  uint64_t last_sequence_ = 0;     // The label of the newest of those.
  std::vector<Words> bitmap_pages_;
  std::vector<Words> free_pages_;
};

// What a journal holds. It refers to the journal's memory.
struct JournalContents {
  struct Entries {
    TablePlace place;
    std::vector<uint64_t> words;
  };
  // Bits to be set, by their position in bytes. A position may come more than once.
  using BitmapChunks = std::multimap<uint64_t, ConstBytes>;

  // These take all the memory of a journal whose writer has ended.

  // Returns nothing if the image needs no recovery.
  static std::optional<JournalSubject> subject_of(std::span<const uint64_t> memory);
  // Fails if the journal must not be used: after note_failed_sync(), or if it is damaged, as by a
  // stray write of the dying process.
  static JournalContents parse(std::span<const uint64_t> memory, const std::string& image_name);
  // Records that the image needs no recovery any longer.
  static void finish(std::span<uint64_t> memory);

  HostOffset used_end;
  // The last value of each word, in order of place, so L1 entries come first.
  std::vector<Entries> entries;
  std::map<uint32_t, BitmapChunks> bitmaps;
};

// How the changes of an image outlive the process that makes them.
struct Safekeeping {
  // Whether changes have to be committed before they are answered, for lack of a keeper.
  bool is_lacking() const { return is_needed && !(journal && journal->is_kept()); }

  bool is_needed = false;  // Clients rely on each answer.
  std::shared_ptr<Journal> journal;
};

}  // namespace diskport
