// PTX as the interpreter runs it. It covers what LLVM emits for XLA's kernels and for simjax's.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <vector>

using Word = uint64_t;  // a register of any type, or an address

struct Type {
  char kind = 0;  // 'b'its, 'u'nsigned, 's'igned, 'f'loat or 'p'redicate
  int bits = 0;
};

enum class Space { Generic, Shared, Local, Parameter };

#define FOR_EACH_OPERATION(X)                                                                     \
  X(mov) X(ld) X(st) X(atom) X(red) X(cvta) X(cvt) X(setp) X(set) X(selp) X(testp)                \
  X(add) X(addc) X(sub) X(subc) X(mul) X(mad) X(madc) X(fma) X(div) X(rem) X(neg) X(abs) X(min)   \
  X(max) X(sqrt) X(rsqrt) X(rcp) X(ex2) X(lg2) X(sin) X(cos) X(tanh) X(copysign)                  \
  X(not) X(and) X(or) X(xor) X(shl) X(shr) X(shf) X(bfe) X(bfi) X(prmt) X(lop3) X(popc) X(clz)    \
  X(brev) X(bra) X(brx) X(call) X(ret) X(exit) X(bar) X(barrier) X(shfl) X(redux)                 \
  X(membar) X(fence) X(griddepcontrol)

enum class Operation {
#define X(name) name##_,
  FOR_EACH_OPERATION(X)
#undef X
  unknown
};

// Every thread's first registers. Constants have registers too, so all operands are read alike.
enum Register { ZERO, TID, NTID = TID + 3, CTAID = NTID + 3, NCTAID = CTAID + 3, LANE = NCTAID + 3, CARRY };

struct Operand {
  int slot = ZERO;
  bool is_negated = false;
  Word offset = 0;                // of an address from its register; or where a label is
  int second = -1;                // the predicate after "|"
  std::vector<Operand> elements;  // of a vector, or of a call's list
  std::string name;               // of a label or a function
  bool is_local = false;          // the address of a variable in the thread's own memory
};

struct Instruction {
  std::string text;
  Operation operation;
  int guard = -1;  // the predicate on which it runs
  bool guard_is_negated = false;
  Type type, source_type;
  Space space = Space::Generic;
  std::vector<Operand> operands;
  std::array<int, 4> slots = {};  // of the first operands
  std::set<std::string> modifiers;

  // The modifiers that are read often.
  int relations = 0;  // those of `Relation` for which a comparison holds
  int rounding = 0;   // a mode of <cfenv>
  bool to_integer = false, flushes = false, saturates = false, keeps_nan = false;
  bool is_wide = false, is_high = false, sets_carry = false, is_left = false, clamps = false;

  bool has(const char *modifier) const { return modifiers.count(modifier); }
};

enum Relation { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8 };

struct Variable {
  Word address;
  size_t size;
};

struct Module;

struct Function {
  std::string name;
  Module *module;
  std::vector<Instruction> code;
  std::vector<Word> registers;  // as a thread starts
  std::map<std::string, std::vector<size_t>> jump_tables;
  std::vector<Variable> parameters, results;
  size_t parameter_bytes = 0, local_bytes = 0;
  bool threads_meet = false;
};

struct Module {
  std::map<std::string, Variable> variables;
  std::map<std::string, Function> functions;
  size_t shared_bytes = 0;
  Word context = 0;
};

struct Launch {
  const Function *function;
  std::array<unsigned, 3> grid, block;
  size_t shared_bytes;
  std::vector<uint8_t> parameters;
  bool adds_wrongly = false;  // as if the driver had miscompiled the kernel
  bool checks_races = false;  // whether a thread touches memory that another has written
};

// These two throw std::runtime_error.
Module *parse(const char *text);
void run(const Launch &launch);

void *allocate(size_t bytes);
bool is_allocated(Word address, size_t bytes);
