#include "formats/block/disk.h"
#include "formats/image/registry.h"
#include "io/async/runtime.h"
#include "io/base/byte_reader.h"
#include "io/base/endian.h"
#include "tests/fuzz/targets.h"
#include "tests/support/memory_file.h"

namespace diskport::test {

// The first byte chooses an image, to which a writer makes a few changes. Each step of the rest
// adds a record to its journal, with a right checksum, or overwrites one of its words. The image is
// then recovered from that.
Task<> fuzz_journal(ConstBytes input) {
  ByteReader steps(input);
  const uint8_t kind = steps.take<uint8_t>() % 4;
  const Driver& driver = *find_driver(kind == 0 ? "qed" : "qcow2");
  const ImageFiles files{.file = std::make_shared<MemoryFile>(ByteVector(), 4 * kMiB)};
  CreateOptions create_options;
  create_options.size = 8 * kMiB;
  create_options.format_options["cluster_size"] = kind == 1 ? "512" : "16k";
  if (kind == 2) create_options.format_options["extended_l2"] = "on";
  co_await driver.create(*files.file, create_options);
  if (kind == 3) co_await driver.bitmaps()->add(*files.file, "b", kSectorSize);

  const JournalSubject subject{"image", std::string(driver.name())};
  const auto journal = std::make_shared<Journal>(subject);
  OpenContext context{.cache = Scheduler::current().runtime().cache, .mode = {.writable = true}};
  context.safekeeping.journal = journal;
  const OpenedParts opened = co_await driver.open(files, context);
  Disk disk(BackingChain(std::vector<std::shared_ptr<Layer>>(1, opened.parts[0].layer),
                         create_options.size));
  const ByteVector data(20 * kKiB, 'x');
  co_await disk.write(GuestOffset(0), data);
  co_await disk.flush();
  co_await disk.write(GuestOffset(40 * kKiB), data);

  SharedMemory shared{UniqueFd(dup(journal->fd()))};
  std::map<uint64_t, uint64_t> strays;
  for (uint8_t step = steps.take<uint8_t>(); steps.ok(); step = steps.take<uint8_t>()) {
    const uint64_t position = steps.take<Le64>();
    const std::array<uint64_t, 2> words{steps.take<Le64>(), steps.take<Le64>()};
    if (step % 4 < 2) {
      journal->note_entries({static_cast<TablePlace::Level>(step % 4), position},
                            std::span(words).first(1 + (step / 4 % 2)));
    } else if (step % 4 == 2) {
      journal->add_bitmap_chunk(step / 4, position)[0] = static_cast<uint8_t>(words[0]);
    } else {
      strays[position] = words[0];
    }
  }
  const SharedMemory::Words memory = shared.map_all();
  for (const auto& [position, word] : strays) memory[position % memory.size()] = word;
  if (!JournalContents::subject_of(memory)) co_return;
  const JournalContents contents = JournalContents::parse(memory, subject.name);
  context.safekeeping = Safekeeping();
  co_await driver.recover(files, context, contents);
}

}  // namespace diskport::test
