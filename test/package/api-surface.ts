// Flattens all that the entry points export into lines of text, so that two versions can be compared.
import { join } from 'node:path'
import ts from 'typescript'

export interface Surface {
  /** `path` for an export, member or parameter, with `?` if it is optional, and `path = type` for each of its types. */
  lines: Set<string>
  /** Paths whose values users hand to us. These may take more types, but must not demand more. */
  inputs: Set<string>
}

const isHidden = (declaration: ts.Declaration) =>
  ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.NonPublicAccessibilityModifier

/** `entries` maps each entry point's name to its source file. */
export function readSurface(root: string, entries: Record<string, string>): Surface {
  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile)
  const program = ts.createProgram(Object.values(entries), ts.parseJsonConfigFileContent(config, ts.sys, root).options)
  const checker = program.getTypeChecker()
  const surface: Surface = { lines: new Set(), inputs: new Set() }
  const isOurs = (node?: ts.Node) => node !== undefined && !node.getSourceFile().fileName.includes('/node_modules/')

  const exported = Object.entries(entries).flatMap(([entry, file]) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!).map((alias) => ({
      path: `${entry}#${alias.name}`,
      symbol: alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias,
    })),
  )
  const named = new Map(
    exported
      .filter(({ symbol }) => symbol.flags & ts.SymbolFlags.Type)
      .map(({ path, symbol }) => [checker.getDeclaredTypeOfSymbol(symbol), path]),
  )

  // Types of ours that aren't exported are spelt out in place, so renaming one changes nothing.
  function visit(path: string, type: ts.Type, isInput: boolean, parents: ts.Type[] = []): void {
    if (isInput) surface.inputs.add(path)
    const alternatives = type.isUnion() ? type.types : [type]
    for (const member of alternatives) {
      const name = named.get(member)
      if (name !== undefined && name !== path) {
        surface.lines.add(`${path} = ${name}`)
        if (isInput && !surface.inputs.has(name)) visit(name, member, true)
      } else if (checker.isArrayType(member) || member.symbol?.name === 'Promise') {
        const inner = `${path}<${member.symbol.name}>`
        surface.lines.add(`${path} = ${member.symbol.name}`)
        visit(inner, checker.getTypeArguments(member as ts.TypeReference)[0]!, isInput, parents)
      } else if (isSpeltOut(member) && !parents.includes(member)) {
        const variant = alternatives.length > 1 ? variantOf(member) : ''
        if (alternatives.length > 1) surface.lines.add(`${path} = object${variant}`)
        visitObject(path + variant, member, isInput, [...parents, member])
      } else {
        const flags = ts.TypeFormatFlags.NoTruncation | ts.TypeFormatFlags.UseAliasDefinedOutsideCurrentScope
        surface.lines.add(`${path} = ${checker.typeToString(member, undefined, flags)}`)
      }
    }
  }

  function isSpeltOut(type: ts.Type): boolean {
    if (type.isIntersection()) return type.types.some(isSpeltOut)
    const isMappedFromOurs = () => type.getProperties().some((member) => isOurs(member.declarations?.[0]))
    return Boolean(type.flags & ts.TypeFlags.Object) && (isOurs(type.symbol?.declarations?.[0]) || isMappedFromOurs())
  }

  function variantOf(type: ts.Type): string {
    const kind = type.getProperty('kind')
    return kind ? `{${checker.typeToString(checker.getTypeOfSymbol(kind))}}` : ''
  }

  function visitObject(path: string, type: ts.Type, isInput: boolean, parents: ts.Type[]): void {
    for (const member of type.getProperties()) {
      const declaration = member.declarations?.find(isOurs)
      if (!declaration || member.name.startsWith('#')) continue
      if (isHidden(declaration)) continue
      const inner = `${path}.${checker.symbolToString(member)}`
      surface.lines.add(member.flags & ts.SymbolFlags.Optional ? `${inner}?` : inner)
      // Users construct our classes, and don't implement them.
      visit(inner, checker.getTypeOfSymbol(member), isInput && !ts.isClassLike(declaration.parent), parents)
    }
    for (const { type: value } of checker.getIndexInfosOfType(type)) visit(`${path}[key]`, value, isInput, parents)
    for (const [index, signature] of [...type.getCallSignatures(), ...type.getConstructSignatures()].entries()) {
      if (signature.declaration && isHidden(signature.declaration)) continue
      const call = `${path}(${index === 0 ? '' : `overload ${index}`})`
      for (const [position, parameter] of signature.parameters.entries()) {
        const isOptional = checker.isOptionalParameter(parameter.valueDeclaration as ts.ParameterDeclaration)
        surface.lines.add(`${call}.${position}${isOptional ? '?' : ''}`)
        visit(`${call}.${position}`, checker.getTypeOfSymbol(parameter), !isInput, parents)
      }
      visit(`${call}.returns`, signature.getReturnType(), isInput, parents)
    }
  }

  for (const [type, path] of named) visit(path, type, false)
  for (const { path, symbol } of exported) {
    surface.lines.add(path)
    if (!(symbol.flags & ts.SymbolFlags.Value)) continue
    surface.lines.add(`${path}:value`)
    visit(`${path}:value`, checker.getTypeOfSymbol(symbol), false)
  }
  return surface
}

/** The changes that could stop a program written against `released` from compiling or running. */
export function breakingChanges(released: ReadonlySet<string>, { lines, inputs }: Surface): string[] {
  const problems = [...released].filter((line) => !lines.has(line)).map((line) => `gone or changed: ${line}`)
  const isReleased = (path: string) =>
    [...released].some((line) => line.startsWith(path) && !/\w/.test(line[path.length] ?? ''))
  for (const line of lines) {
    if (released.has(line)) continue
    const [path = '', type] = line.split(' = ')
    if (type !== undefined && !inputs.has(path) && isReleased(`${path} =`))
      problems.push(`wider than released: ${line}`)
    const parent = path.slice(0, path.lastIndexOf('.'))
    if (type === undefined && inputs.has(path) && isReleased(parent)) problems.push(`newly required: ${line}`)
  }
  return problems
}
