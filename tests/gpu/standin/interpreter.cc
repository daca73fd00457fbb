// Running a launch: its blocks in turn, and each thread up to its end or until it must meet others.
// Every access to memory is checked for its alignment and its bounds.

#include <cstring>
#include <unordered_map>

#include "arithmetic.h"

namespace {

using enum Operation;

enum class State { Ended, AtBarrier, InWarp };

struct Thread {
  std::vector<Word> registers;
  std::vector<uint8_t> local;
  size_t next = 0;
  State state = State::Ended;
  Word offered = 0;  // to the other threads of its warp

  explicit Thread(const Function &own) : registers(own.registers), local(own.local_bytes) {}
};

class Interpreter {
 public:
  explicit Interpreter(const Launch &launch) : launch(launch), function(*launch.function) {}

  void run_all() {
    const auto &grid = launch.grid, &block = launch.block;
    size_t size = block[0] * block[1] * block[2];
    threads.assign(function.threads_meet ? size : 1, Thread(function));
    for (Word number = 0; number < Word(grid[0]) * grid[1] * grid[2]; number++) {
      shared.assign(function.module->shared_bytes + launch.shared_bytes, 0xA5);
      for (size_t place = 0; place < size; place++) {
        Thread &thread = threads[function.threads_meet ? place : 0];
        tell(thread, TID, place, block), tell(thread, CTAID, number, grid);
        thread.registers[LANE] = place % 32;
        thread.next = 0, running = number * size + place;
        advance(function, thread);
      }
      while (function.threads_meet && (exchange_in_warps() || pass_barrier())) {}
    }
  }

 private:
  const Launch &launch;
  const Function &function;
  std::vector<Thread> threads;
  std::vector<uint8_t> shared;
  Word running;                                // the thread's number in the grid
  std::unordered_map<Word, Word> last_writer;  // by address

  // Gives a thread its index along three axes, and in the next three registers their lengths.
  static void tell(Thread &thread, int first, Word number, const std::array<unsigned, 3> &lengths) {
    for (int axis = 0; axis < 3; number /= lengths[axis++]) {
      thread.registers[first + axis] = number % lengths[axis];
      thread.registers[first + 3 + axis] = lengths[axis];
    }
  }

  static bool holds(const std::vector<uint8_t> &memory, Word offset, size_t bytes) {
    return offset <= memory.size() && offset + bytes <= memory.size();
  }

  uint8_t *located(const Instruction &own, Thread &thread, const Operand &operand, size_t bytes) {
    Word address = thread.registers[operand.slot] + operand.offset;
    if (address % bytes) fail("a misaligned address", own);
    if (own.space != Space::Generic) {
      auto &memory = own.space == Space::Shared ? shared
                     : own.space == Space::Local ? thread.local : launch.parameters;
      if (!holds(memory, uint32_t(address), bytes)) fail("an address out of bounds", own);
      return const_cast<uint8_t *>(&memory[uint32_t(address)]);
    }
    if (is_allocated(address, bytes)) {
      if (launch.checks_races) note_access(own, address);
    } else if (!holds(shared, address - Word(shared.data()), bytes) && !is_in_a_frame(address, bytes)) {
      fail("an address out of bounds", own);
    }
    return (uint8_t *)address;
  }

  std::vector<Thread *> frames;  // the running thread, and the functions that it is in

  bool is_in_a_frame(Word address, size_t bytes) {
    return std::any_of(frames.begin(), frames.end(), [&](Thread *each) {
      return holds(each->local, address - Word(each->local.data()), bytes);
    });
  }

  void note_access(const Instruction &own, Word address) {
    auto found = last_writer.find(address);
    if (found != last_writer.end() && found->second != running) fail("a race", own);
    if (own.operation == st_) last_writer[address] = running;
  }

  // A load or a store, of one register or of a vector of them.
  void transfer(const Instruction &own, Thread &thread) {
    bool is_load = own.operation == ld_;
    const Operand &data = own.operands[!is_load];
    size_t count = std::max<size_t>(data.elements.size(), 1), bytes = own.type.bits / 8;
    uint8_t *memory = located(own, thread, own.operands[is_load], count * bytes);
    for (size_t place = 0; place < count; place++, memory += bytes) {
      Word &word = thread.registers[data.elements.empty() ? data.slot : data.elements[place].slot];
      if (is_load) memcpy(&word, memory, bytes), word = extended(word, own.type);
      else memcpy(memory, &word, bytes);
    }
  }

  // A move, which may pack a vector into a register or the reverse.
  static void move(const Instruction &own, Word *registers) {
    const auto &targets = own.operands[0].elements, &sources = own.operands[1].elements;
    Word whole = registers[own.slots[1]];
    int bits = own.type.bits / std::max<size_t>({targets.size(), sources.size(), 1});
    for (size_t k = 0; k < sources.size(); k++) whole |= truncated(registers[sources[k].slot], bits) << bits * k;
    for (size_t k = 0; k < targets.size(); k++) registers[targets[k].slot] = truncated(whole >> bits * k, bits);
    if (targets.empty()) registers[own.slots[0]] = truncated(whole, own.type.bits);
  }

  // The operation that an atomic instruction or a warp's reduction names, on two values.
  static Word combined(const Instruction &own, Word old, Word given) {
    Instruction plain = own;
    plain.operation = own.has("add") ? add_ : own.has("min") ? min_ : own.has("max") ? max_
                      : own.has("and") ? and_ : own.has("or") ? or_ : own.has("xor") ? xor_ : unknown;
    Word unused[CARRY + 1] = {};
    if (own.type.kind != 'f') return integer_result(plain, old, given, 0, unused);
    return (own.type.bits == 32 ? real_result<float> : real_result<double>)(plain, old, given, 0);
  }

  void atomically(const Instruction &own, Thread &thread) {
    int address = own.operation == atom_, bytes = own.type.bits / 8;
    uint8_t *memory = located(own, thread, own.operands[address], bytes);
    Word old = 0, given = truncated(thread.registers[own.slots[address + 1]], own.type.bits);
    memcpy(&old, memory, bytes);
    Word changed = own.has("cas") ? (old == given ? thread.registers[own.slots[3]] : old)
                   : own.has("exch") ? given : combined(own, old, given);
    memcpy(memory, &changed, bytes);
    if (own.operation == atom_) thread.registers[own.slots[0]] = old;
  }

  static void compare(const Instruction &own, Word *registers) {
    Type type = own.operation == set_ ? own.source_type : own.type;
    bool found = compared(own, type, registers[own.slots[1]], registers[own.slots[2]]);
    if (own.operands.size() > 3) {
      bool other = bool(registers[own.slots[3]]) != own.operands[3].is_negated;
      found = own.has("and") ? found && other : own.has("or") ? found || other : found != other;
    }
    if (own.operands[0].second >= 0) registers[own.operands[0].second] = !found;
    Word yes = own.operation == setp_ ? 1 : own.type.kind == 'f' ? word_of(1.f, false) : 0xffffffff;
    registers[own.slots[0]] = found ? yes : 0;
  }

  void call(const Instruction &own, Thread &caller) {
    int name = !own.operands[0].elements.empty();  // any results come before it
    const Function &callee = function.module->functions.at(own.operands[name].name);
    Thread frame(callee);
    auto held = [&](int list, size_t k) { return &caller.local[caller.registers[own.operands[list].elements[k].slot]]; };
    for (size_t k = 0; k < callee.parameters.size(); k++)
      memcpy(&frame.local[callee.parameters[k].address], held(name + 1, k), callee.parameters[k].size);
    advance(callee, frame);
    for (size_t k = 0; k < callee.results.size(); k++)
      memcpy(held(0, k), &frame.local[callee.results[k].address], callee.results[k].size);
  }

  void advance(const Function &own, Thread &thread) {
    frames.push_back(&thread);
    thread.state = interpret(own, thread);
    frames.pop_back();
  }

  State interpret(const Function &code, Thread &thread) {
    Word *registers = thread.registers.data();
    while (thread.next < code.code.size()) {
      const Instruction &own = code.code[thread.next++];
      if (own.guard >= 0 && bool(registers[own.guard]) == own.guard_is_negated) continue;
      Word &result = registers[own.slots[0]];
      Word a = registers[own.slots[1]], b = registers[own.slots[2]], c = registers[own.slots[3]];
      switch (own.operation) {
        case bra_: thread.next = own.operands[0].offset; break;
        case brx_: thread.next = code.jump_tables.at(own.operands[1].name).at(uint32_t(result)); break;
        case call_: call(own, thread); break;
        case ret_: case exit_: return State::Ended;
        case bar_: case barrier_: return own.has("warp") ? State::InWarp : State::AtBarrier;
        case shfl_: case redux_: thread.offered = a; return State::InWarp;
        case membar_: case fence_: case griddepcontrol_: break;
        case mov_: move(own, registers); break;
        case ld_: case st_: transfer(own, thread); break;
        case atom_: case red_: atomically(own, thread); break;
        case setp_: case set_: compare(own, registers); break;
        case selp_: result = truncated(c ? a : b, own.type.bits); break;
        case testp_: result = tested(own, a); break;
        case cvt_: result = converted(own, a); break;
        case cvta_: {
          Word base = own.space == Space::Shared ? Word(shared.data())
                      : own.space == Space::Local ? Word(thread.local.data()) : 0;
          result = base && own.has("to") ? a - base : a + base;
          break;
        }
        default:
          if (own.type.kind != 'f') {
            result = truncated(integer_result(own, a, b, c, registers), own.type.bits << own.is_wide);
          } else if (own.type.bits == 64) {
            result = real_result<double>(own, a, b, c);
          } else {
            bool is_sum = own.operation == add_ || own.operation == fma_;
            result = real_result<float>(own, a, b, c) ^ Word(launch.adds_wrongly && is_sum) << 20;
          }
      }
    }
    return State::Ended;
  }

  void shuffle(const Instruction &own, size_t place) {
    Word *registers = threads[place].registers.data();
    int lane = place % 32, by = registers[own.slots[2]] % 32;
    int limit = registers[own.slots[3]] % 32, segment = registers[own.slots[3]] >> 8 & 31;
    int end = (lane & segment) | (limit & ~segment);
    int source = own.has("up") ? lane - by : own.has("down") ? lane + by
                 : own.has("bfly") ? lane ^ by : (lane & segment) | (by & ~segment);
    bool is_inside = own.has("up") ? source >= end : source <= end;
    size_t other = place - lane + source;
    registers[own.slots[0]] = threads[is_inside && other < threads.size() ? other : place].offered;
    if (own.operands[0].second >= 0) registers[own.operands[0].second] = is_inside;
  }

  void reduce(const Instruction &own, size_t place) {
    Word *registers = threads[place].registers.data(), members = uint32_t(registers[own.slots[2]]);
    size_t first = place / 32 * 32;
    Word total = threads[first + std::countr_zero(members)].offered;
    for (size_t lane = std::countr_zero(members) + 1; lane < 32 && first + lane < threads.size(); lane++)
      if (members >> lane & 1) total = combined(own, total, threads[first + lane].offered);
    registers[own.slots[0]] = uint32_t(total);
  }

  std::vector<size_t> waiting(State state) {
    std::vector<size_t> found;
    for (size_t place = 0; place < threads.size(); place++)
      if (threads[place].state == state) found.push_back(place);
    return found;
  }

  bool go_on(const std::vector<size_t> &places) {
    for (size_t place : places) advance(function, threads[place]);
    return !places.empty();
  }

  bool exchange_in_warps() {
    std::vector<size_t> places = waiting(State::InWarp);
    for (size_t place : places) {
      const Instruction &own = function.code[threads[place].next - 1];
      if (own.operation == shfl_) shuffle(own, place);
      if (own.operation == redux_) reduce(own, place);
    }
    return go_on(places);
  }

  bool pass_barrier() {
    std::vector<size_t> places = waiting(State::AtBarrier);
    for (size_t place : places)
      if (threads[place].next != threads[places[0]].next)
        fail("threads at different barriers", function.code[threads[place].next - 1]);
    return go_on(places);
  }
};

}  // namespace

void run(const Launch &launch) { Interpreter(launch).run_all(); }
